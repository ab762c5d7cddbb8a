"""`python -m benchmarks.failover` measures how long bids wait after a fault on Kafka."""

import asyncio
import signal
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import click

from benchmarks.load import Load, latencies_s, pump
from benchmarks.plan import tell
from benchmarks.stage import Contender, Stage, ours, stage_on
from streamauction.brokers.registry import broker_for
from streamauction.client.control import ask
from streamauction.messages.control import Command
from tests.support.kafka_cluster import KafkaCluster
from tests.support.service import Service, wait_until

_RATE = 200
_CAMPAIGNS = 16
_VICTIM = 3
_KAFKA_DEFAULTS = {"broker.session.timeout.ms": 9000, "broker.heartbeat.interval.ms": 2000}

ClusterFault = Callable[[KafkaCluster, ExitStack], object]
"""It leaves on the stack whatever undoes it."""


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


async def longest_wait_on_cluster_s(
    cluster: KafkaCluster, folder: Path, fault: ClusterFault
) -> float:
    """One node leads every partition, the coordinators' too, and the gateway suffers as well."""
    load = Load("flowing", 3 * _RATE, _CAMPAIGNS, mechanisms=("half-marginal",))
    await asyncio.to_thread(cluster.wait_until_in_sync)
    async with ours(Stage(cluster.url, folder)) as contender:
        await contender.open(load)
        await asyncio.to_thread(cluster.lead, _logs_in_use(cluster, contender), _VICTIM)
        await asyncio.to_thread(wait_until, lambda: all(map(_is_ready, contender.services)))
        waits = asyncio.create_task(latencies_s(contender.channel, load.messages(), _RATE))
        await asyncio.sleep(1)
        with ExitStack() as undo:
            await asyncio.to_thread(fault, cluster, undo)
            return max(await waits)


def _logs_in_use(cluster: KafkaCluster, contender: Contender) -> list[tuple[str, int]]:
    prefixes = contender.settings.prefix, "__"
    return [log for log in cluster.partitions() if log[0].startswith(prefixes)]


def _kill_node(cluster: KafkaCluster, undo: ExitStack) -> None:
    cluster.nodes[_VICTIM].kill()
    undo.callback(cluster.start, _VICTIM)


CLUSTER_FAULTS: dict[str, ClusterFault] = {
    "Every leader moves": lambda cluster, _: cluster.move_leaders(list(cluster.partitions()), 1),
    "Every connection goes half-open": lambda c, _: [r.silence() for r in c.relays.values()],
    "The leading node is frozen": lambda c, undo: undo.enter_context(c.nodes[_VICTIM].frozen()),
    "The leading node is killed": _kill_node,
}

INSTANCE_FAULTS = {
    "An instance gets SIGTERM, and a second takes over": (signal.SIGTERM, 2),
    "An instance gets SIGKILL, and a second takes over": (signal.SIGKILL, 2),
    "The only instance gets SIGKILL, and is started again": (signal.SIGKILL, 1),
}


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


async def measure_history(runs: int, history: int) -> None:
    with stage_on("kafka") as stage:
        small_s, small_mb = await takeover(stage, history // 100, runs)
        large_s, large_mb = await takeover(stage, history, runs)
    what = f"takeover behind {history:,} closed arrivals"
    tell(what, large_s, small_s, "s", f"{history // 100:,}")
    tell(f"{what}, journal read", large_mb, small_mb, "MB", f"{history // 100:,}")


async def measure_faults(runs: int) -> None:
    with TemporaryDirectory() as name, KafkaCluster(name, _KAFKA_DEFAULTS) as cluster:
        stage = Stage(cluster.start().url, Path(name))
        print("| Fault | The longest wait of a bid |\n|---|--:|")
        for fault, case in INSTANCE_FAULTS.items():
            await _tell_wait(fault, partial(longest_wait_s, stage, *case), runs)
        for fault, strike in CLUSTER_FAULTS.items():
            measure = partial(longest_wait_on_cluster_s, cluster, stage.folder, strike)
            await _tell_wait(fault, measure, runs)


async def _tell_wait(fault: str, measure: Callable[[], Awaitable[float]], runs: int) -> None:
    print(f"| {fault} | {median([await measure() for _ in range(runs)]):.1f} s |", flush=True)


@click.command()
@click.option("--runs", type=click.IntRange(min=1), default=1, help="Report the median of these.")
@click.option(
    "--history",
    type=click.IntRange(min=2000),
    help="Instead, time a takeover behind so many closed arrivals.",
)
def main(runs: int, history: int | None) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Or the nodes would run on.
    asyncio.run(measure_history(runs, history) if history else measure_faults(runs))


if __name__ == "__main__":
    main()
