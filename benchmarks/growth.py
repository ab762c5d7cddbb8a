"""What grows with arrivals, tasks, campaigns and overload. Memory is read from Linux's /proc."""

import asyncio
import signal
import time
from collections import defaultdict
from dataclasses import replace
from datetime import datetime
from itertools import islice
from pathlib import Path
from statistics import median

from benchmarks.load import Load, latencies_s, pump
from benchmarks.plan import Plan, tell
from benchmarks.stage import ours, stage_on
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


async def million(plan: Plan, broker: str) -> None:
    """Half the campaigns use each of the two main mechanisms."""
    arrivals, both = plan.sized(1_000_000), ("online-smart", "adaptive")
    load = Load("c", arrivals, max(2, arrivals // 1000), tasks=300, mechanisms=both)
    with stage_on(broker) as stage:
        async with ours(stage) as contender:
            (service,) = contender.services
            await contender.open(load)
            fill_s = arrivals / await pump(contender.channel, load, stage.window)
            peak_mb, restarts_s = _memory_mb(service, "VmHWM"), []
            for _ in range(plan.runs):
                service.stop()
                started = time.perf_counter()
                await asyncio.to_thread(service.start)
                await pump(contender.channel, replace(load, arrivals=1), stage.window)
                restarts_s.append(time.perf_counter() - started)
                peak_mb = max(peak_mb, _memory_mb(service, "VmHWM"))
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
                    samples_mb.append((len(answered), _memory_mb(service, "VmRSS")))

            listening = asyncio.ensure_future(listen())
            slowing = asyncio.ensure_future(_slow_down(service))
            messages = load.messages()
            while chunk := list(islice(messages, 1000)):
                await contender.channel.send(chunk)
            factor = load.arrivals / max(1, len(answered))
            slowing.cancel()
            await listening
    early_mb = next(mb for count, mb in samples_mb if count >= load.arrivals // 5)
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
                    messages = [message._replace(address="other") for message in other.messages()]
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


def _memory_mb(service: Service, field: str) -> float:
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(status.partition(f"{field}:")[2].split()[0]) * 1024 / 1e6
