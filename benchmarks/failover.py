"""`python -m benchmarks.failover` measures how long bids wait when a Kafka instance goes."""

import asyncio
import signal
from dataclasses import replace
from statistics import median

import click

from benchmarks.load import Load, latencies_s, pump
from benchmarks.plan import tell
from benchmarks.stage import Contender, Stage, ours, stage_on
from streamauction.brokers.registry import broker_for
from streamauction.client.control import ask
from streamauction.messages.control import Command
from tests.support.service import Service, wait_until

_RATE = 200
_CAMPAIGNS = 16


async def longest_wait_s(stage: Stage, stop: signal.Signals, instances: int) -> float:
    """Bids flow to every partition while one instance is stopped. A lone one is started again."""
    load = Load("flowing", 2 * _RATE, _CAMPAIGNS, mechanisms=("half-marginal",))
    async with ours(stage, instances) as contender:
        await contender.open(load)
        await asyncio.to_thread(wait_until, lambda: all(map(_is_ready, contender.services)))
        waits = asyncio.create_task(latencies_s(contender.channel, load.messages(), _RATE))
        await asyncio.sleep(1)
        victim = contender.services[0]
        victim.process.send_signal(stop)
        await asyncio.to_thread(victim.process.wait)
        if instances == 1:
            victim.start(wait=False)
        return max(await waits)


async def takeover(stage: Stage, closed_arrivals: int, runs: int) -> tuple[float, float]:
    """Seconds and megabytes to restore open campaigns that are older than the closed history."""
    old = Load("old", 100 * _CAMPAIGNS, _CAMPAIGNS)
    async with ours(stage) as contender:
        await contender.open(old)
        await pump(contender.channel, old, stage.window)
        await _add_closed_history(contender, replace(old, name="gone", arrivals=closed_arrivals))
        (service,) = contender.services
        seconds = []
        for _ in range(runs):
            service.stop()
            await asyncio.to_thread(service.start)
            restores = service.events("partition restored")
            seconds.append(max(event["seconds"] for event in restores))
    return median(seconds), sum(event["journal_bytes"] for event in restores) / 1e6


async def _add_closed_history(contender: Contender, load: Load) -> None:
    load = replace(load, mechanisms=("half-marginal",))
    await contender.open(load)
    await pump(contender.channel, load, 20_000)
    for terms in load.terms():
        closing = Command(action="close", campaign=terms.campaign)
        await ask(broker_for(contender.settings), closing, 60)


def _is_ready(service: Service) -> bool:
    return service.get("readyz")[0] == 200


async def measure(runs: int, history: int) -> None:
    cases = {
        "SIGKILL, a second instance takes over": (signal.SIGKILL, 2),
        "SIGTERM, a second instance takes over": (signal.SIGTERM, 2),
        "SIGKILL, started again on the same folder": (signal.SIGKILL, 1),
    }
    with stage_on("kafka") as stage:
        small_s, small_mb = await takeover(stage, history // 100, runs)
        large_s, large_mb = await takeover(stage, history, runs)
        what = f"takeover behind {history:,} closed arrivals"
        tell(what, large_s, small_s, "s", f"{history // 100:,}")
        tell(f"{what}, journal read", large_mb, small_mb, "MB", f"{history // 100:,}")
        for name, case in cases.items():
            waits = [await longest_wait_s(stage, *case) for _ in range(runs)]
            print(f"longest wait of a bid after {name}: {median(waits):.2f} s", flush=True)


@click.command()
@click.option("--runs", type=click.IntRange(min=1), default=3, help="Report the median of these.")
@click.option("--history", type=click.IntRange(min=2000), default=300_000, help="Closed arrivals.")
def main(runs: int, history: int) -> None:
    asyncio.run(measure(runs, history))


if __name__ == "__main__":
    main()
