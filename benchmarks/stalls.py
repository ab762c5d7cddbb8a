"""How long a campaign waits while another, on the same shard, is huge or gets costly messages."""

import asyncio
import signal
import time
from collections import defaultdict
from collections.abc import Iterator
from itertools import count, islice, product
from pathlib import Path
from random import Random
from statistics import median

import h3
from pydantic_core import from_json, to_json

from benchmarks.load import Load, Regulars, pump
from benchmarks.plan import Plan, tell
from benchmarks.releases import RELEASE_1_1, checked_out
from benchmarks.stage import Stage, ours, stage_on
from streamauction.brokers.interface import Channel, Outbound
from streamauction.brokers.kafka.topics import partition_of
from streamauction.brokers.registry import broker_for
from streamauction.messages.streams import Stream

_OTHER_RATE = 50
_BURST = 30
_PATIENCE_S = 300
# H3 draws no straight line past this point, so routes here cost the most.
_PENTAGON = (10.536, 64.7)
_PORTO = dict.fromkeys(h3.grid_disk(h3.latlng_to_cell(41.15, -8.61, 9), 12), "1.00")
_QUOTES = {
    "20 cells": {"tasks": list(_PORTO)[:20]},
    "a 5 km route": {"route": [[-8.63, 41.14], [-8.61, 41.16], [-8.59, 41.15]]},
}
_ANSWERS = (Stream.DECISIONS, Stream.RECEIPTS, Stream.ERRORS, Stream.RESULTS)


async def longest_waits(plan: Plan, broker: str) -> None:
    other = Load("other", 10**6, mechanisms=("half-marginal",))
    with stage_on(broker) as stage:
        async with ours(stage) as service:
            await service.open(other)
            connect = broker_for(service.settings).channel
            async with (
                connect(dict.fromkeys(_ANSWERS, "huge")) as costly,
                connect({Stream.DECISIONS: "bench"}) as steady,
            ):
                name = await _name_beside("other-0", costly)
                trials = await asyncio.to_thread(list, _trials(name, plan.sized(800_000)))
                bids = other.messages()
                await _longest_wait_s(steady, bids, asyncio.ensure_future(asyncio.sleep(1)))
                for what, messages in trials:
                    started = time.perf_counter()
                    trial = asyncio.ensure_future(_all_answered(costly, messages))
                    wait_s = await _longest_wait_s(steady, bids, trial)
                    taken_s = time.perf_counter() - started
                    tell(f"{broker}, longest wait beside {what}", wait_s, taken_s, "s", "that work")


async def behind_quotes(plan: Plan, broker: str) -> None:
    count = plan.sized(100_000)
    with stage_on(broker) as stage, checked_out(RELEASE_1_1) as earlier:
        for kind, asked in _QUOTES.items():
            waits_s = [
                median(
                    [await _wait_behind_s(stage, source, asked, count) for _ in range(plan.runs)]
                )
                for source in (None, earlier)
            ]
            what = f"{broker}, a bid's wait behind {count:,} quotes of {kind}"
            tell(what, *waits_s, "s", RELEASE_1_1)


async def _wait_behind_s(stage: Stage, source: Path | None, asked: dict, count: int) -> float:
    """The broker has every quote, and then the bid, before the service may read the first."""
    other = Load("other", 10, mechanisms=("half-marginal",))
    async with ours(stage, source=source) as service:
        await service.open(other)
        connect, process = broker_for(service.settings).channel, service.services[0].process
        async with (
            connect({Stream.RESULTS: "huge"}) as flood,
            connect({Stream.DECISIONS: "bench"}) as steady,
        ):
            name = await _name_beside("other-0", flood)
            terms = {"campaign": name, "currency": "EUR", "mechanism": "tariff", "refill": "1h"}
            opening = to_json({"action": "open", "terms": terms | {"tasks": _PORTO}})
            await _all_answered(flood, [Outbound(Stream.CONTROL, "huge", name, opening)])
            quote = {"type": "quote", "campaign": name} | asked
            process.send_signal(signal.SIGSTOP)
            for first in range(0, count, 1000):
                bodies = (to_json(quote | {"request": str(first + n)}) for n in range(1000))
                await flood.send([Outbound(Stream.ARRIVALS, "huge", name, b) for b in bodies])
            await steady.send([next(other.messages())])
            process.send_signal(signal.SIGCONT)
            started = time.perf_counter()
            await asyncio.wait_for(steady.receive(), _PATIENCE_S)
            return time.perf_counter() - started


async def beside_lookups(plan: Plan, broker: str) -> None:
    """Two services take turns, each taking bids while its page looks up a user."""
    load, sizes = Regulars("air", 0), (plan.sized(100_000), plan.sized(1_000_000))
    bids = load.bidding(range(10**8, 10**9)).messages()
    waits_s, quiet_s, taken_s = (defaultdict(list) for _ in range(3))
    with stage_on(broker) as stage:
        async with ours(stage) as small, ours(stage) as large:
            for size, service in zip(sizes, (small, large), strict=True):
                await service.open(load)
                await pump(service.channel, load.bidding(range(size)), stage.window)
            for run, (size, service) in product(
                range(plan.runs), zip(sizes, (small, large), strict=True)
            ):
                route, started = f"page/user?campaign=air-0&user=u{run}", time.perf_counter()
                lookup = asyncio.ensure_future(asyncio.to_thread(service.services[0].get, route))
                waits_s[size].append(await _longest_wait_s(service.channel, bids, lookup))
                taken_s[size].append(time.perf_counter() - started)
                if "bids" not in from_json(lookup.result()[1]):
                    raise SystemExit(f"the look-up failed: {lookup.result()[1]}")
                as_long = asyncio.ensure_future(asyncio.sleep(taken_s[size][-1]))
                quiet_s[size].append(await _longest_wait_s(service.channel, bids, as_long))
    for size in sizes:
        what = f"{broker}, longest wait beside a look-up among {size:,} bids"
        tell(what, 1000 * max(waits_s[size]), 1000 * max(quiet_s[size]), "ms", "no look-up")
    medians_s = [median(taken_s[size]) for size in reversed(sizes)]
    tell(f"{broker}, a look-up among {sizes[1]:,} bids", *medians_s, "s", "a tenth as many")


def _trials(name: str, cell_count: int) -> Iterator[tuple[str, list[Outbound]]]:
    def command(action: str, **fields: object) -> list[Outbound]:
        body = to_json({"action": action, "campaign": name} | fields)
        return [Outbound(Stream.CONTROL, "huge", name, body)]

    def arrival(**fields: object) -> Outbound:
        return Outbound(Stream.ARRIVALS, "huge", name, to_json({"campaign": name} | fields))

    def trip(user: str, route: list) -> list[Outbound]:
        delivery = arrival(type="delivery", user=user, route=route)
        return [
            arrival(type="quote", route=route),
            arrival(user=user, bid=0, route=route),
            delivery,
        ]

    (lon, lat), draw = _PENTAGON, Random(1)
    cells = h3.grid_disk(h3.latlng_to_cell(lat, lon, 9), int((cell_count / 2.5) ** 0.5))
    draw.shuffle(cells)
    terms = {"campaign": name, "currency": "EUR", "mechanism": "tariff", "refill": "1s"}
    terms |= {"deliver_within": "1h", "tasks": dict.fromkeys(cells, "1.00")}
    zigzag = [
        (round(lon + draw.uniform(-0.025, 0.025), 5), round(lat + draw.uniform(-0.01, 0.01), 5))
        for _ in range(20_000)
    ]
    sweep = [(lon + 2 * (-1) ** leg, lat + 0.1 + leg / 100) for leg in range(20)]
    yield f"opening {len(cells):,} cells", command("open", terms=terms)
    yield "a quote, a bid and a delivery of 20,000 points", trip("one", zigzag)
    yield f"{_BURST} of those", [m for n in range(_BURST // 3) for m in trip(f"z{n}", zigzag)]
    sweeps = [m for n in range(_BURST) for m in trip(f"s{n}", sweep)]
    yield f"{len(sweeps)} short routes that cross many cells", sweeps
    yield "an amendment", command("amend", changes={"budget": "1000000"})
    yield "a request for its terms", command("terms")
    yield "opening it again as amended", command("open", terms=terms | {"budget": "1000000"})
    # A snapshot falls due after an event for every 50 bytes of the terms.
    plain = [arrival(user=f"p{n}", bid=9, tasks=cells[:1]) for n in range(len(cells) // 2 + 1000)]
    yield "enough bids for a snapshot", plain


async def _name_beside(other: str, channel: Channel) -> str:
    """On Kafka, one that falls into the same partition."""
    body = to_json({"action": "show", "campaign": other})
    await channel.send([Outbound(Stream.CONTROL, "huge", other, body)])
    partitions = from_json((await channel.receive())[0].payload)["partitions"]
    names = (f"huge{number}" for number in count())
    return next(n for n in names if partition_of(n, partitions) == partition_of(other, partitions))


async def _all_answered(channel: Channel, messages: list[Outbound]) -> None:
    unsent = iter(messages)
    while some := list(islice(unsent, 1000)):
        await channel.send(some)
        answered = 0
        while answered < len(some):
            for reply in await asyncio.wait_for(channel.receive(), _PATIENCE_S):
                if reply.stream is Stream.ERRORS or b'"error":{' in reply.payload:
                    raise SystemExit(f"it was refused: {reply.payload[:300]!r}")
                answered += 1


async def _longest_wait_s(
    channel: Channel, bids: Iterator[Outbound], work: asyncio.Future
) -> float:
    """One bid follows another until the work is done."""
    longest_s = 0.0
    while not work.done():
        started = time.perf_counter()
        await channel.send([next(bids)])
        await asyncio.wait_for(channel.receive(), _PATIENCE_S)
        longest_s = max(longest_s, time.perf_counter() - started)
        await asyncio.sleep(1 / _OTHER_RATE)
    work.result()
    return longest_s
