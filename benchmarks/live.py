"""Throughput and latency through a real broker, beside the relays."""

import os
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from pathlib import Path
from statistics import median

from benchmarks.load import Load, latencies_s, p99, pump
from benchmarks.plan import Plan, tell
from benchmarks.stage import baseline, ours, stage_on

_RELAYS = {"mqtt": "aiomqtt_relay", "kafka": "aiokafka_relay"}
_ARRIVALS = {"mqtt": 30_000, "kafka": 100_000}
_SLOW_ARRIVALS = 15_000
_STEADY_RATE = 200


async def throughput_and_latency(plan: Plan, broker: str) -> None:
    """The contenders take turns, after a round that warms up each of them and the broker."""
    rates, tails = defaultdict(list), defaultdict(list)
    async with AsyncExitStack() as stack:
        stage = stack.enter_context(stage_on(broker))
        contenders = {
            "ours": await stack.enter_async_context(ours(stage)),
            "relay": await stack.enter_async_context(baseline(stage, _RELAYS[broker])),
            "FastStream": await stack.enter_async_context(baseline(stage, f"faststream_{broker}")),
        }
        if broker == "kafka":
            batching = baseline(stage, "faststream_kafka", "batch")
            contenders["FastStream in batches"] = await stack.enter_async_context(batching)
        for run in range(1 + plan.runs):
            for name, contender in contenders.items():
                arrivals = _SLOW_ARRIVALS if name == "FastStream" else _ARRIVALS[broker]
                load = Load(f"flood{run}", plan.sized(arrivals))
                await contender.open(load)
                rates[name].append(await pump(contender.channel, load, stage.window))
        for run in range(1 + plan.runs):
            load = Load(f"steady{run}", plan.sized(6 * _STEADY_RATE))
            for name in ("ours", "relay"):
                await contenders[name].open(load)
                taken = await latencies_s(contenders[name].channel, load.messages(), _STEADY_RATE)
                tails[name].append(1000 * p99(taken))
        write_ms = 1000 * _synced_write_s(stage.folder)
    rate = {name: median(measured[1:]) for name, measured in rates.items()}
    for name in list(rate)[1:]:
        tell(f"{broker} decisions", rate["ours"], rate[name], "a second", name)
    allowed_ms = median(tails["relay"][1:]) + write_ms
    against = f"the relay plus a synced write of {write_ms:.2f}"
    tell(f"{broker} p99", median(tails["ours"][1:]), allowed_ms, "ms", against)


async def two_instances(plan: Plan) -> None:
    rates = defaultdict(list)
    with stage_on("kafka") as stage:
        async with ours(stage, 1) as one, ours(stage, 2) as two:
            for run in range(1 + plan.runs):
                load = Load(f"shared{run}", plan.sized(100_000), campaigns=40)
                for contender in (one, two):
                    await contender.open(load)
                    rate = await pump(contender.channel, load, stage.window)
                    rates[len(contender.services)].append(rate)
    tell("two Kafka instances", median(rates[2][1:]), median(rates[1][1:]), "a second", "one")


def _synced_write_s(folder: Path) -> float:
    taken = []
    with (folder / "synced").open("wb", buffering=0) as file:
        for _ in range(200):
            started = time.perf_counter()
            file.write(bytes(4096))
            os.fsync(file.fileno())
            taken.append(time.perf_counter() - started)
    return median(taken)
