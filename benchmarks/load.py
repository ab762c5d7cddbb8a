"""Arrivals in bulk, and a gateway that costs little beside what it measures."""

import asyncio
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cache
from itertools import islice

from pydantic_core import from_json, to_json

from streamauction import Campaign
from streamauction.brokers.interface import Channel, Inbound, Outbound
from streamauction.messages.streams import Stream
from streamauction.replay.generate import city

_ROUTES = 20_000
_CHUNK = 500
_SILENCE_S = 120


@cache
def _city(tasks: int) -> tuple[Campaign, list[bytes]]:
    terms, arrivals = city(seed=3, arrivals=_ROUTES, cells=tasks)
    return terms, [to_json(arrival, include={"bid", "tasks"})[1:] for arrival in arrivals]


@dataclass(frozen=True)
class Load:
    """Trips of about 18 cells through a generated city, dealt out to the campaigns in turn."""

    name: str
    arrivals: int
    campaigns: int = 1
    tasks: int = 1200
    mechanisms: tuple[str, ...] = ("online-smart",)
    refill: timedelta | None = None
    """With this, a winner is paid on delivery."""
    edition: int = 1

    def terms(self) -> Iterator[Campaign]:
        for number in range(self.campaigns):
            yield _city(self.tasks)[0].model_copy(
                update={
                    "campaign": f"{self.name}-{number}",
                    "mechanism": self.mechanisms[number % len(self.mechanisms)],
                    "expected_arrivals": self.arrivals // self.campaigns,
                    "edition": self.edition,
                    "refill": self.refill,
                    "deliver_within": self.refill and timedelta(hours=1),
                }
            )

    def messages(self) -> Iterator[Outbound]:
        offers = _city(self.tasks)[1]
        for number in range(self.arrivals):
            turn, campaign = divmod(number, self.campaigns)
            name, offer = f"{self.name}-{campaign}", offers[(turn + 997 * campaign) % _ROUTES]
            body = b'{"campaign":"%b","user":"u%d",%b' % (name.encode(), number, offer)
            yield Outbound(Stream.ARRIVALS, "bench", name, body)


@dataclass(frozen=True)
class Regulars(Load):
    """One campaign whose users come again and again. A bid's number is its offer."""

    mechanisms: tuple[str, ...] = ("tariff",)
    refill: timedelta | None = timedelta(milliseconds=100)
    numbers: Sequence[int] = ()
    users: int = 5000

    def bidding(self, numbers: Sequence[int]) -> "Regulars":
        return replace(self, arrivals=len(numbers), numbers=numbers)

    def messages(self) -> Iterator[Outbound]:
        name, offers = f"{self.name}-0", _city(self.tasks)[1]
        for number in self.numbers:
            parts = name.encode(), number % self.users, number, offers[number % _ROUTES]
            body = b'{"campaign":"%b","user":"u%d","offer":"trip-%d",%b' % parts
            yield Outbound(Stream.ARRIVALS, "bench", name, body)


async def pump(
    channel: Channel, load: Load, window: int, replies: list[Inbound] | None = None
) -> float:
    """Decisions a second, with up to `window` bids undecided. Each award is delivered at once."""
    messages, answered, progress = load.messages(), 0, asyncio.Event()
    _city(load.tasks)

    async def send() -> None:
        sent = 0
        while chunk := list(islice(messages, _CHUNK)):
            while sent + len(chunk) - answered > window:
                progress.clear()
                await progress.wait()
            await channel.send(chunk)
            sent += len(chunk)

    started = time.perf_counter()
    async with asyncio.TaskGroup() as group:
        group.create_task(send())
        while answered < load.arrivals:
            received = await asyncio.wait_for(channel.receive(), _SILENCE_S)
            if deliveries := _deliveries_for(received) if load.refill else []:
                group.create_task(channel.send(deliveries))
            if replies is not None:
                replies += received
            answered += len(received) - len(deliveries)
            progress.set()
    return load.arrivals / (time.perf_counter() - started)


def _deliveries_for(replies: Sequence[Inbound]) -> list[Outbound]:
    deliveries = []
    for award in (from_json(r.payload) for r in replies if r.stream is Stream.RECEIPTS):
        bid = {key: award[key] for key in ("campaign", "user", "offer") if key in award}
        body = to_json({"type": "delivery", **bid, "tasks": list(award["tasks"])})
        deliveries.append(Outbound(Stream.ARRIVALS, "bench", bid["campaign"], body))
    return deliveries


async def latencies_s(channel: Channel, messages: Iterable[Outbound], rate: float) -> list[float]:
    """From each arrival to its decision, sent at a steady rate whatever comes back."""
    due = {from_json(message.body)["user"]: message for message in messages}
    sent_at: dict[str, float] = {}
    latencies = []
    async with asyncio.TaskGroup() as group:

        async def send() -> None:
            started = time.perf_counter()
            for number, (user, message) in enumerate(due.items()):
                await asyncio.sleep(started + number / rate - time.perf_counter())
                sent_at[user] = time.perf_counter()
                await channel.send([message])

        group.create_task(send())
        while len(latencies) < len(due):
            for reply in await asyncio.wait_for(channel.receive(), _SILENCE_S):
                latencies.append(time.perf_counter() - sent_at[from_json(reply.payload)["user"]])
    return latencies


def p99(samples: list[float]) -> float:
    return sorted(samples)[int(0.99 * (len(samples) - 1))]
