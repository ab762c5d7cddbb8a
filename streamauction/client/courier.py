"""Carries arrivals to the auctioneer, many at once, until each is answered.

The order of arrivals decides an auction, so a retry must not shuffle them. After any doubt only
the oldest is sent again. Once it is answered the auctioneer is known to listen, and the rest
follow in their first order.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from pydantic_core import from_json

from streamauction.brokers.interface import Broker, BrokerAwayError, Channel, Inbound, Outbound
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.arrival import Arrival
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.streams import Stream
from streamauction.tasks import first_to_end

# Mosquitto queues 1,000 messages for an absent client by default, and drops the rest.
WINDOW = 500
_RETRY_ON_MQTT_S = 1.0
# Kafka loses nothing that it has taken, and there each retry repeats a decision to every payer.
_RETRY_ON_KAFKA_S = 30.0
_LOOK_EVERY_S = 0.25

Key = tuple[str, str]


@dataclass(eq=False)
class Errand:
    key: Key
    message: Outbound
    outcome: asyncio.Future[bytes | StreamAuctionError]
    """The decision as it was sent, or why there is none."""
    answered: asyncio.Event = field(default_factory=asyncio.Event)
    """Also set by a receipt, which says that a sealed bid is stored."""
    sent_at: float = 0.0
    posted_at: float = 0.0


class Courier:
    def __init__(self, channel: Channel, gateway: str, retry_s: float, patience_s: float) -> None:
        self._channel = channel
        self._gateway = gateway
        self._retry_s = retry_s
        self._patience_s = patience_s
        self._loop = asyncio.get_running_loop()
        self._pending: dict[Key, Errand] = {}
        self._unsent: deque[Errand] = deque()
        self._held: dict[str, dict[str, list[Errand]]] = {}
        """Sealed bids that have a receipt, by campaign and user."""
        self._asked_at: dict[str, float] = {}
        self._closed_at: dict[str, float] = {}
        self._in_doubt = True
        self._heard_at = self._loop.time()
        self._stirred = asyncio.Event()
        self._room = asyncio.Event()
        self._turn = asyncio.Lock()
        self._failure: StreamAuctionError | None = None

    @classmethod
    @asynccontextmanager
    async def open(
        cls, broker: Broker, gateway: str, patience_s: float
    ) -> AsyncIterator["Courier"]:
        replies = dict.fromkeys((Stream.DECISIONS, Stream.ERRORS, Stream.RECEIPTS), gateway)
        async with broker.channel(replies) as channel:
            retry_s = _RETRY_ON_KAFKA_S if broker.keeps_decisions else _RETRY_ON_MQTT_S
            courier = cls(channel, gateway, retry_s, patience_s)
            running = asyncio.ensure_future(courier._run())
            try:
                yield courier
            finally:
                running.cancel()
                await asyncio.wait([running])

    async def post(self, arrival: Arrival) -> Errand:
        """Returns once the arrival is on its way. It waits while the window is full."""
        key, payload = (arrival.campaign, arrival.user), arrival.encode()
        if len(payload) > MESSAGE_BYTES_MAX:
            raise RefusedError(
                "too_large", f"the message is over {MESSAGE_BYTES_MAX:,} bytes", *key
            )
        async with self._turn:
            # Replies name only the campaign and the user, so a user's arrivals go one at a time.
            while len(self._pending) >= WINDOW or key in self._pending:
                self._room.clear()
                await self._room.wait()
            if self._failure:
                raise self._failure
            message = Outbound(Stream.ARRIVALS, self._gateway, arrival.campaign, payload)
            errand = Errand(key, message, self._loop.create_future(), posted_at=self._loop.time())
            self._pending[key] = errand
            self._unsent.append(errand)
            self._stirred.set()
        return errand

    async def _run(self) -> None:
        closed = StreamAuctionError("the gateway was closed before an answer came")
        try:
            await first_to_end(self._keep_sending(), self._keep_listening(), self._keep_time())
        except StreamAuctionError as error:
            self._failure = error
        finally:
            self._failure = self._failure or closed
            held = [
                e for users in self._held.values() for errands in users.values() for e in errands
            ]
            self._finish([*self._pending.values(), *held], self._failure)

    async def _keep_sending(self) -> None:
        while True:
            await self._stirred.wait()
            self._stirred.clear()
            now = self._loop.time()
            oldest = next(iter(self._pending.values()), None)
            if oldest and oldest.sent_at and now - oldest.sent_at > self._retry_s:
                self._doubt()
            if self._in_doubt:
                due = [oldest] if oldest and not oldest.sent_at else []
            else:
                due = [errand for errand in self._unsent if not errand.answered.is_set()]
                self._unsent.clear()
            for errand in due:
                errand.sent_at = now
            if messages := [errand.message for errand in (*due, *self._held_to_ask_about(now))]:
                with suppress(BrokerAwayError):  # They time out, and are sent again.
                    await self._channel.send(messages)

    async def _keep_listening(self) -> None:
        while True:
            replies = await self._channel.receive()
            if not replies:
                self._doubt()
            for reply in replies:
                with suppress(ValueError, KeyError, TypeError):  # It is not the auctioneer's.
                    self._hear(reply, from_json(reply.payload))
            if self._unsent:
                self._stirred.set()

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            self._stirred.set()
            long_ago = self._loop.time() - self._patience_s
            silence = StreamAuctionError(
                f"no answer within {self._patience_s:g} s; is the auctioneer running? "
                "It is safe to send the same arrival again"
            )
            self._finish([e for e in self._pending.values() if e.posted_at < long_ago], silence)
            if self._heard_at < long_ago:
                for users in self._held.values():
                    self._finish([e for errands in users.values() for e in errands], silence)
                self._held.clear()

    def _doubt(self) -> None:
        self._in_doubt = True
        self._unsent = deque(self._pending.values())
        for errand in self._unsent:
            errand.sent_at = 0.0
        self._stirred.set()

    def _hear(self, reply: Inbound, fields: dict[str, Any]) -> None:
        key = campaign, user = fields["campaign"], fields["user"]
        self._heard_at = self._loop.time()
        errand = self._pending.get(key)
        if errand and errand.sent_at:
            self._in_doubt = False
        errands = [errand] if errand else []
        if reply.stream is Stream.ERRORS:
            self._finish(errands, RefusedError(fields["code"], fields["message"], *key))
        elif reply.stream is Stream.DECISIONS:
            if held := self._held.get(campaign, {}).pop(user, []):
                self._closed_at[campaign] = self._heard_at
            self._finish(errands + held, reply.payload)
        elif errand:
            self._held.setdefault(campaign, {}).setdefault(user, []).append(errand)
            self._asked_at.setdefault(campaign, self._heard_at)
            self._release(errand)

    def _held_to_ask_about(self, now: float) -> list[Errand]:
        """One bid stands for its campaign. Once the close is known, any that are left are due."""
        due: list[Errand] = []
        for campaign, users in self._held.items():
            closed_at = self._closed_at.get(campaign)
            quiet_s = min(2 * self._retry_s, self._patience_s / 3)
            if now - max(self._asked_at[campaign], closed_at or 0) > quiet_s:
                self._asked_at[campaign] = now
                firsts = islice(users.values(), WINDOW if closed_at else 1)
                due += [errands[0] for errands in firsts if errands[0].key not in self._pending]
        return due

    def _finish(self, errands: list[Errand], outcome: bytes | StreamAuctionError) -> None:
        for errand in errands:
            self._release(errand)
            if not errand.outcome.done():
                errand.outcome.set_result(outcome)

    def _release(self, errand: Errand) -> None:
        if self._pending.get(errand.key) is errand:
            del self._pending[errand.key]
        errand.answered.set()
        self._room.set()
