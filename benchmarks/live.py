"""Throughput and latency through a real broker, beside the baselines."""

import json
import os
import time
from collections import defaultdict
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from statistics import median

from benchmarks.load import Load, latencies_s, p99, pump
from benchmarks.plan import Plan, tell, tell_runs
from benchmarks.releases import RELEASE_1_1, checked_out
from benchmarks.stage import Contender, Stage, baseline, ours, stage_on
from streamauction.brokers.interface import Inbound

_STEADY_RATE = 200
# With these, about as large a share of the flood wins as in a generated city's ordinary days.
_STANDING_TASKS, _REFILL = 6000, timedelta(milliseconds=200)


@dataclass
class _Flood:
    """One contender under one load, and what each of its runs measured."""

    name: str
    contender: Contender
    load: Load
    rates: list[float] = field(default_factory=list)
    """Messages a second: bids, and any deliveries."""
    micros: list[float] = field(default_factory=list)
    """The contender's own processor time for a message."""
    delivered: list[float] = field(default_factory=list)
    """The share of the bids that won an award."""

    async def run(self, window: int) -> list[Inbound]:
        load, replies = replace(self.load, name=f"{self.load.name}{len(self.rates)}"), []
        await self.contender.open(load)
        used_s = self.contender.processor_s()
        rate = await pump(self.contender.channel, load, window, replies)
        self.rates.append(rate * len(replies) / load.arrivals)
        self.micros.append(1e6 * (self.contender.processor_s() - used_s) / len(replies))
        self.delivered.append(len(replies) / load.arrivals - 1)
        return replies


async def mqtt(plan: Plan) -> None:
    smart, few = Load("smart", plan.sized(30_000)), Load("few", plan.sized(8000))
    standing = Load("tariff", smart.arrivals, 1, _STANDING_TASKS, ("tariff",), _REFILL, edition=2)
    async with AsyncExitStack() as stack:
        stage, enter = stack.enter_context(stage_on("mqtt")), stack.enter_async_context
        source = stack.enter_context(checked_out(RELEASE_1_1))
        now = _Flood("online-smart", await enter(ours(stage)), smart)
        last = _Flood(RELEASE_1_1, await enter(ours(stage, source=source)), smart)
        tariff = _Flood("tariff of edition 2 with deliveries", now.contender, standing)
        relay = _Flood("the aiomqtt relay", await enter(baseline(stage, "aiomqtt_relay")), few)
        await _take_turns(plan, stage, now, last, tariff, relay)
        _compare("mqtt", (now, last), (now, relay), (tariff, relay))
        print(f"mqtt, tariff: {median(tariff.delivered[1:]):.0%} of the bids won and delivered")


async def kafka(plan: Plan) -> None:
    smart = Load("smart", plan.sized(60_000))
    half = replace(smart, name="half", mechanisms=("half-marginal",))
    async with AsyncExitStack() as stack:
        stage, enter = stack.enter_context(stage_on("kafka")), stack.enter_async_context
        source, values = stack.enter_context(checked_out(RELEASE_1_1)), stage.folder / "values.json"
        tasks = next(half.terms()).tasks
        values.write_text(json.dumps({task: int(100 * value) for task, value in tasks.items()}))
        now = _Flood("online-smart", await enter(ours(stage)), smart)
        last = _Flood(RELEASE_1_1, await enter(ours(stage, source=source)), smart)
        relay = _Flood("the aiokafka relay", await enter(baseline(stage, "aiokafka_relay")), smart)
        posted = _Flood("half-marginal", now.contender, half)
        running = baseline(stage, "quix_auction", values, python=plan.quix_python)
        quix = _Flood("Quix Streams", await enter(running), half)
        await _check_same_answers(stage, replace(half, name="same", arrivals=5000), posted, quix)
        await _take_turns(plan, stage, now, last, relay, posted, quix)
        _compare("kafka", (now, last), (now, relay), (posted, quix))


async def latency(plan: Plan, broker: str) -> None:
    tails_ms: list[list[float]] = [[], [], []]
    async with AsyncExitStack() as stack:
        stage, enter = stack.enter_context(stage_on(broker)), stack.enter_async_context
        source = stack.enter_context(checked_out(RELEASE_1_1))
        starting = ours(stage), ours(stage, source=source), baseline(stage, f"aio{broker}_relay")
        contenders = [await enter(each) for each in starting]
        for run in range(1 + plan.runs):
            load = Load(f"steady{run}", plan.sized(6 * _STEADY_RATE))
            for contender, tails in zip(contenders, tails_ms, strict=True):
                await contender.open(load)
                taken = await latencies_s(contender.channel, load.messages(), _STEADY_RATE)
                tails.append(1000 * p99(taken))
        write_ms = 1000 * _synced_write_s(stage.folder)
    now, last, relay = (tails[1:] for tails in tails_ms)
    tell_runs(f"{broker}, p99", now, last, "ms", RELEASE_1_1)
    against = f"the relay plus a synced write of {write_ms:.2f}"
    tell_runs(f"{broker}, p99", now, [ms + write_ms for ms in relay], "ms", against)


async def faststream(plan: Plan) -> None:
    for broker, arrivals in (("mqtt", 30_000), ("kafka", 100_000)):
        many, few = Load("many", plan.sized(arrivals)), Load("few", plan.sized(15_000))
        async with AsyncExitStack() as stack:
            stage, enter = stack.enter_context(stage_on(broker)), stack.enter_async_context
            now = _Flood("online-smart", await enter(ours(stage)), many)
            peers = [
                _Flood("FastStream", await enter(baseline(stage, f"faststream_{broker}")), few)
            ]
            if broker == "kafka":
                batching = await enter(baseline(stage, "faststream_kafka", "batch"))
                peers.append(_Flood("FastStream in batches", batching, many))
            await _take_turns(plan, stage, now, *peers)
            _compare(broker, *((now, peer) for peer in peers))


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


async def _take_turns(plan: Plan, stage: Stage, *floods: _Flood) -> None:
    """The first round only warms up each contender and the broker."""
    for _ in range(1 + plan.runs):
        for flood in floods:
            await flood.run(stage.window)


def _compare(broker: str, *pairs: tuple[_Flood, _Flood]) -> None:
    for one, other in pairs:
        what = f"{broker}, {one.name}"
        tell_runs(what, one.rates[1:], other.rates[1:], "a second", other.name)
        tell_runs("  processor", one.micros[1:], other.micros[1:], "us", other.name)


async def _check_same_answers(stage: Stage, load: Load, one: _Flood, other: _Flood) -> None:
    """Each is sent every bid twice. Both must pay the same, and neither may decide a bid again."""
    answers = []
    for contender in (one.contender, other.contender):
        await contender.open(load)
        for _ in range(2):
            replies: list[Inbound] = []
            await pump(contender.channel, load, stage.window, replies)
            decisions = (json.loads(reply.payload) for reply in replies)
            answers.append([(d["seq"], d["user"], d["payment"]) for d in decisions])
    winners = sum(payment is not None for _, _, payment in answers[0])
    if not winners or any(each != answers[0] for each in answers):
        raise SystemExit(f"{other.name} does not pay what {one.name} pays")
    print(f"{other.name} pays the same to the same {winners} winners, and refuses repeats")


def _synced_write_s(folder: Path) -> float:
    taken = []
    with (folder / "synced").open("wb", buffering=0) as file:
        for _ in range(200):
            started = time.perf_counter()
            file.write(bytes(4096))
            os.fsync(file.fileno())
            taken.append(time.perf_counter() - started)
    return median(taken)
