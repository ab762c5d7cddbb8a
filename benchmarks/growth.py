"""What grows with age, tasks, campaigns and overload. Memory is read from Linux's /proc."""

import asyncio
import random
import signal
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from datetime import datetime
from itertools import count, islice
from pathlib import Path
from statistics import median

from msgspec import structs

from benchmarks.load import Load, Regulars, latencies_s, pump
from benchmarks.plan import Plan, tell
from benchmarks.stage import Contender, Stage, ours, stage_on
from streamauction.brokers.kafka.provisioning import PARTITIONS_DEFAULT
from streamauction.brokers.kafka.topics import partition_of
from streamauction.brokers.registry import broker_for
from streamauction.messages.streams import Stream
from tests.support.service import Service, wait_until


async def tenfold(plan: Plan) -> None:
    for mechanism in ("online-smart", "adaptive"):
        base = Load("c", plan.sized(20_000), campaigns=10, tasks=300, mechanisms=(mechanism,))
        loads = {
            "base": base,
            "arrivals": replace(base, arrivals=10 * base.arrivals),
            "tasks": replace(base, tasks=10 * base.tasks),
            "campaigns": replace(base, campaigns=100, arrivals=10 * base.arrivals),
        }
        micros = defaultdict(list)
        with stage_on("mqtt") as stage:
            for _ in range(plan.runs):
                for name, load in loads.items():
                    async with ours(stage) as service:
                        await service.open(load)
                        micros[name].append(1e6 / await pump(service.channel, load, stage.window))
        base_micros = median(micros.pop("base"))
        for name, taken in micros.items():
            tell(f"{mechanism}, ten times the {name}", median(taken), base_micros, "us", "the base")


class _Standing:
    """A service with one campaign of returning users, and what is measured of it."""

    def __init__(self, stage: Stage, contender: Contender, bids: int) -> None:
        self.bids = bids
        self.figures: dict[tuple[str, str], list[float]] = defaultdict(list)
        self.services = [*contender.services]
        self._stage, self._contender = stage, contender
        self._load = Regulars("air", bids)
        self._new = count(bids)

    async def fill(self) -> float:
        await self._contender.open(self._load)
        seconds = self.bids / await self.rate(range(self.bids))
        self.figures["peak memory", "MB"].append(memory_mb(self.services[0], "VmHWM"))
        return seconds

    async def rate(self, numbers: Sequence[int]) -> float:
        load = self._load.bidding(numbers)
        return await pump(self._contender.channel, load, self._stage.window)

    async def restart(self) -> None:
        (service,) = self.services
        await asyncio.to_thread(service.stop)
        started = time.perf_counter()
        await asyncio.to_thread(service.start)
        await self.rate([next(self._new)])
        self.figures["restart", "s"].append(time.perf_counter() - started)
        self.figures["peak memory of a restart", "MB"].append(memory_mb(service, "VmHWM"))

    async def take_over(self) -> None:
        """From SIGTERM to the campaign's owner, until the other instance has answered a bid."""
        await asyncio.to_thread(wait_until, lambda: all(len(_owned(s)) == 2 for s in self.services))
        await self.rate([next(self._new)])
        partition = partition_of("air-0", PARTITIONS_DEFAULT)
        heir, owner = sorted(self.services, key=lambda service: partition in _owned(service))
        started = time.perf_counter()
        owner.process.terminate()
        await asyncio.to_thread(wait_until, lambda: partition in _owned(heir))
        await self.rate([next(self._new)])
        self.figures["takeover", "s"].append(time.perf_counter() - started)
        restores = [e for e in heir.events("partition restored") if e["partition"] == partition]
        self.figures["takeover's reading of Kafka", "s"].append(restores[-1]["seconds"])
        await asyncio.to_thread(owner.process.wait)
        await asyncio.to_thread(owner.start)


async def age(plan: Plan, broker: str) -> None:
    """A campaign under `tariff` with refill, offers and deliveries, and one ten times as old."""
    with stage_on(broker) as stage:
        async with AsyncExitStack() as stack:
            young, old = both = [
                _Standing(stage, await _with_awards(stage, stack), plan.sized(bids))
                for bids in (100_000, 1_000_000)
            ]
            _, fill_s = [await each.fill() for each in both]
            what = f"{broker}, {old.bids:,} bids"
            print(f"{what}, temporary files: {_temporary_mb(old.services[0]):.1f} MB", flush=True)
            for each in both * plan.runs:
                await each.restart()
            tell(f"{what}, restart", median(old.figures["restart", "s"]), fill_s, "s", "filling")
            some = old.bids // 50
            scattered = random.Random(0).sample(range(old.bids), some)
            for order, numbers in {"in order": range(some), "scattered": scattered}.items():
                rate = await old.rate(numbers)
                tell(f"{what}, old repeats {order}", rate, old.bids / fill_s, "/s", "new bids")
            if broker == "kafka":
                for each in both:
                    second = Service(stage.folder / f"{each.bids}", *each.services[0].arguments[4:])
                    each.services.append(stack.enter_context(second))
                for each in both * plan.runs:
                    await each.take_over()
    for (name, unit), figures in old.figures.items():
        before = median(young.figures[name, unit])
        tell(f"{what}, {name}", median(figures), before, unit, f"{young.bids:,}")


async def _with_awards(stage: Stage, stack: AsyncExitStack) -> Contender:
    contender = await stack.enter_async_context(ours(stage))
    if stage.url.startswith("mqtt"):
        return contender
    replies = dict.fromkeys([Stream.DECISIONS, Stream.RECEIPTS])
    channel = await stack.enter_async_context(broker_for(contender.settings).channel(replies))
    return replace(contender, channel=channel)


async def million(plan: Plan, broker: str) -> None:
    """Half the campaigns use each of the two main mechanisms."""
    arrivals, both = plan.sized(1_000_000), ("online-smart", "adaptive")
    load = Load("c", arrivals, max(2, arrivals // 1000), tasks=300, mechanisms=both)
    with stage_on(broker) as stage:
        async with ours(stage) as contender:
            (service,) = contender.services
            await contender.open(load)
            fill_s = arrivals / await pump(contender.channel, load, stage.window)
            peak_mb, restarts_s = memory_mb(service, "VmHWM"), []
            for _ in range(plan.runs):
                service.stop()
                started = time.perf_counter()
                await asyncio.to_thread(service.start)
                await pump(contender.channel, replace(load, arrivals=1), stage.window)
                restarts_s.append(time.perf_counter() - started)
                peak_mb = max(peak_mb, memory_mb(service, "VmHWM"))
    what = f"{broker}, {arrivals:,} arrivals in {load.campaigns:,} campaigns"
    tell(f"{what}, peak memory", peak_mb, 500, "MB", "the limit")
    tell(f"{what}, restart", median(restarts_s), fill_s, "s", "filling")


async def overload(plan: Plan, broker: str) -> None:
    """The service is paused for part of each second, until it can take a third of the load."""
    load = Load("c", plan.sized(300_000), campaigns=10, mechanisms=("half-marginal",))
    with stage_on(broker) as stage:
        async with ours(stage) as contender:
            (service,) = contender.services
            await contender.open(load)
            answered, samples_mb = set(), []

            async def listen() -> None:
                while len(answered) < load.arrivals:
                    replies = await asyncio.wait_for(contender.channel.receive(), 120)
                    answered.update(hash(reply.payload) for reply in replies)
                    samples_mb.append((len(answered), memory_mb(service, "VmRSS")))

            listening = asyncio.ensure_future(listen())
            slowing = asyncio.ensure_future(_slow_down(service))
            messages = load.messages()
            while chunk := list(islice(messages, 1000)):
                await contender.channel.send(chunk)
            factor = load.arrivals / max(1, len(answered))
            slowing.cancel()
            await listening
    early_mb = next(mb for done, mb in samples_mb if done >= load.arrivals // 5)
    what = f"{broker}, {factor:.1f} times overloaded, none lost, peak memory"
    tell(what, max(mb for _, mb in samples_mb), early_mb, "MB", "a fifth of the way")


async def isolation(plan: Plan) -> None:
    """One campaign builds its reference set while another gets 200 arrivals a second."""
    observed, longest_ms, builds_ms = plan.sized(10_000), [], []
    with stage_on("mqtt") as stage:
        for _ in range(plan.runs):
            async with ours(stage) as contender:
                big = Load("big", 3 * observed, tasks=12_000)
                other = Load("other", plan.sized(600), mechanisms=("half-marginal",))
                await contender.open(big)
                await contender.open(other)
                await pump(contender.channel, replace(big, arrivals=observed - 1), stage.window)
                last = next(islice(big.messages(), observed - 1, None))
                own_replies = {Stream.DECISIONS: "other"}
                async with broker_for(contender.settings).channel(own_replies) as channel:
                    await channel.send([last])
                    messages = [structs.replace(m, address="other") for m in other.messages()]
                    longest_ms.append(1000 * max(await latencies_s(channel, messages, 200)))
                builds_ms.append(1000 * _build_s(contender.services[0]))
    what = f"longest wait of another campaign while one builds from {observed:,} users"
    tell(what, median(longest_ms), median(builds_ms), "ms", "the build")


async def _slow_down(service: Service) -> None:
    try:
        while True:
            service.process.send_signal(signal.SIGSTOP)
            await asyncio.sleep(0.15)
            service.process.send_signal(signal.SIGCONT)
            await asyncio.sleep(0.1)
    finally:
        service.process.send_signal(signal.SIGCONT)


def _build_s(service: Service) -> float:
    started, ended = wait_until(lambda: len(e := service.events("phase changed")) == 2 and e)
    times = [datetime.fromisoformat(event["timestamp"]) for event in (started, ended)]
    return (times[1] - times[0]).total_seconds()


def _owned(service: Service) -> list[int]:
    return next((e["partitions"] for e in reversed(service.events("partitions assigned"))), [])


def _temporary_mb(service: Service) -> float:
    """The files that it holds open and that have no name, as SQLite's temporary ones."""
    size = 0
    for link in Path(f"/proc/{service.process.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            size += link.stat().st_size if str(link.readlink()).endswith("(deleted)") else 0
    return size / 1e6


def memory_mb(service: Service, field: str) -> float:
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
