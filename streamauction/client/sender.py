"""Sends a gateway's messages, many at once, until each is answered.

The order of arrivals decides an auction, so a retry must not shuffle them. After any doubt only
the oldest is sent again. Once it is answered the auctioneer is known to listen, and the rest
follow in their first order.
"""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Self

from pydantic import ValidationError
from pydantic_core import from_json

from streamauction.backoff import Backoff
from streamauction.brokers.interface import (
    Broker,
    BrokerAwayError,
    BrokerError,
    Channel,
    Outbound,
)
from streamauction.brokers.refusals import Ground, NotTakenError, Refusal
from streamauction.client.dropped import DropDetector
from streamauction.client.silence import MENTION_AFTER_S, mention_silence, no_answer
from streamauction.client.unanswered import Reply, Request, Subject, Unanswered
from streamauction.client.undecided import Undecided
from streamauction.concurrency import first_to_end
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.arrival import Arrival, GatewayMessage, Quote
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.replies import Announcement
from streamauction.messages.streams import Stream

# Mosquitto queues 1,000 messages for an absent client by default, and drops the rest.
WINDOW = 500
_RETRY_ON_MQTT_S = 1.0
# Kafka loses nothing that it has taken, and there each retry repeats a decision to every payer.
_RETRY_ON_KAFKA_S = 30.0
_LOOK_EVERY_S = 0.25


class RetryingSender:
    def __init__(self, broker: Broker, channel: Channel, gateway: str, patience_s: float) -> None:
        self._broker = broker
        self._channel = channel
        self._gateway = gateway
        self._retry_s = _RETRY_ON_KAFKA_S if broker.keeps_decisions else _RETRY_ON_MQTT_S
        self._patience_s = patience_s
        self._loop = asyncio.get_running_loop()
        self._unanswered = Unanswered()
        self._undecided = Undecided(self._retry_s, patience_s)
        self._unsent: deque[Request] = deque()
        self._in_doubt = True
        self._burst = WINDOW
        """How many go out in one send. It shrinks when the broker throttles us."""
        self._backoff = Backoff(0.05, 1.0)
        self._trouble: str | None = None
        self._drops = DropDetector(self._unanswered)
        self._is_silence_news = True
        self._heard_at = self._loop.time()
        self._stirred = asyncio.Event()
        self._room = asyncio.Event()
        self._turn = asyncio.Lock()
        self._failure: StreamAuctionError | None = None

    @classmethod
    @asynccontextmanager
    async def open(cls, broker: Broker, gateway: str, patience_s: float) -> AsyncIterator[Self]:
        replies = dict.fromkeys((Stream.DECISIONS, Stream.ERRORS, Stream.RECEIPTS), gateway)
        async with broker.channel(replies) as channel:
            sender = cls(broker, channel, gateway, patience_s)
            running = asyncio.ensure_future(sender._run())
            try:
                yield sender
            finally:
                running.cancel()
                await asyncio.wait([running])

    async def post(self, message: GatewayMessage, *, ends_at_award: bool = False) -> Request:
        """Returns once the message is on its way. It waits while the window is full."""
        kind, payload = "bid" if isinstance(message, Arrival) else message.type, message.encode()
        if isinstance(message, Quote):
            subject = Subject(message.campaign, None, message.request)
        else:
            # The refusal of an unreadable offer has none.
            subject = Subject(message.campaign, message.user, message.offer or None)
        if len(payload) > MESSAGE_BYTES_MAX:
            raise _too_large(f"the message is over {MESSAGE_BYTES_MAX:,} bytes", subject)
        async with self._turn:
            while len(self._unanswered) >= WINDOW or self._unanswered.clashes(subject):
                self._room.clear()
                await self._room.wait()
            if self._failure:
                raise self._failure
            outbound = Outbound(Stream.ARRIVALS, self._gateway, message.campaign, payload)
            request = Request(kind, subject, outbound, self._loop.create_future(), ends_at_award)
            request.posted_at = self._loop.time()
            self._unanswered.add(request)
            self._unsent.append(request)
            self._stirred.set()
        return request

    async def announcements(self) -> list[Announcement]:
        """Each campaign's latest, by name. Raises `BrokerAwayError`."""
        latest = {}
        for body in await self._channel.announcements():
            with suppress(ValidationError):
                announcement = Announcement.model_validate_json(body)
                latest[announcement.campaign] = announcement
        self._unanswered.has_offers |= {name: bool(each.offers) for name, each in latest.items()}
        return [latest[name] for name in sorted(latest)]

    async def _run(self) -> None:
        closed = StreamAuctionError("the gateway was closed before an answer came")
        try:
            await first_to_end(self._keep_sending(), self._keep_listening(), self._keep_time())
        except StreamAuctionError as error:
            self._failure = error
        finally:
            self._failure = self._failure or closed
            self._end([*self._unanswered, *self._undecided.take_all()], self._failure)

    async def _keep_sending(self) -> None:
        while True:
            await self._stirred.wait()
            self._stirred.clear()
            now = self._loop.time()
            oldest = next(iter(self._unanswered), None)
            if oldest and oldest.sent_at and now - oldest.sent_at > self._retry_s:
                self._doubt()
            due = self._due_in_doubt(oldest) if self._in_doubt else self._due_in_turn()
            for request in due:
                request.sent_at = now
            if due:
                await self._send(due)
            if repeats := self._undecided.due(now, self._burst):
                with suppress(BrokerAwayError, BrokerError):  # They fall due again.
                    await self._channel.send([request.message for request in repeats])

    def _due_in_turn(self) -> list[Request]:
        unsent = self._unsent
        due = [unsent.popleft() for _ in range(min(len(unsent), self._burst))]
        if unsent:
            self._stirred.set()
        return [request for request in due if not request.answered.is_set()]

    def _due_in_doubt(self, oldest: Request | None) -> list[Request]:
        if oldest is None or oldest.sent_at:
            return []
        return self._drops.to_send_with(oldest) if self._channel.hides_refusals else [oldest]

    async def _send(self, due: list[Request]) -> None:
        refusals: dict[Request, Refusal] = {}
        try:
            await self._channel.send([request.message for request in due])
        except BrokerAwayError as error:
            await self._try_later(str(error))
            return
        except NotTakenError as error:
            refusals = {due[place]: refusal for place, refusal in error.refusals.items()}
        except BrokerError as error:
            # It does not say which. Sent alone, each shows whether it is the one.
            ground = Ground.DENIED if len(due) == 1 else Ground.BUSY
            refusals = dict.fromkeys(due, Refusal(ground, str(error)))
        busy = [refusal for refusal in refusals.values() if refusal.ground is Ground.BUSY]
        for request, (ground, cause) in refusals.items():
            if ground is Ground.TOO_LARGE:
                self._end([request], _too_large(cause, request.subject))
            elif ground is Ground.DENIED:
                self._end([request], BrokerError(cause))
        if busy:
            self._burst = max(1, (len(due) - len(busy)) // 2)
            await self._try_later(busy[0].cause)
        elif not refusals:
            self._burst, self._trouble = min(self._burst + len(due), WINDOW), None
            self._backoff.reset()

    async def _try_later(self, trouble: str) -> None:
        self._trouble = trouble
        await self._backoff.wait()
        self._doubt()

    async def _keep_listening(self) -> None:
        while True:
            replies = await self._channel.receive()
            if not replies:
                self._doubt()
            for reply in replies:
                # It is not the auctioneer's, or it must wait until it is sent again.
                with suppress(ValueError, KeyError, TypeError, BrokerAwayError):
                    fields = from_json(reply.payload)
                    subject = Subject.of(fields)
                    if self._unanswered.is_ambiguous(fields, subject):
                        await self._learn_of_offers(subject.campaign)
                    self._hear(reply.payload, fields, subject)
            if self._unsent:
                self._stirred.set()

    async def _learn_of_offers(self, campaign: str) -> None:
        with suppress(BrokerError):  # Access rules may hide them.
            await self.announcements()
        self._unanswered.has_offers.setdefault(campaign, False)

    async def _keep_time(self) -> None:
        while True:
            await asyncio.sleep(_LOOK_EVERY_S)
            self._stirred.set()
            now = self._loop.time()
            oldest = next(iter(self._unanswered), None)
            waited_s = now - oldest.posted_at if oldest else 0.0
            if waited_s > MENTION_AFTER_S and self._is_silence_news:
                mention_silence(self._broker)
                self._is_silence_news = False
            long_ago = now - self._patience_s
            overdue = [request for request in self._unanswered if request.posted_at < long_ago]
            if self._heard_at < long_ago:
                overdue += self._undecided.take_all()
            if overdue:
                silence = no_answer(self._broker, self._patience_s, self._trouble)
                self._end(overdue, StreamAuctionError(f"{silence} It is safe to send it again"))

    def _doubt(self) -> None:
        self._in_doubt = True
        self._unsent = deque(self._unanswered)
        for request in self._unsent:
            request.sent_at = 0.0
        self._stirred.set()

    def _hear(self, body: bytes, reply: Reply, subject: Subject) -> None:
        self._heard_at = now = self._loop.time()
        request, kind = self._unanswered.answered_by(reply, subject), reply["type"]
        if kind == "decision":
            self._end(self._undecided.take_decided(subject, now), body)
        if request is None:
            return
        self._is_silence_news = False
        self._in_doubt &= not request.sent_at
        if dropped := self._drops.shown_dropped_by(request):
            cause = "the broker confirms this message but drops it; is it over a size limit?"
            self._end(dropped, BrokerError(cause))
        if kind == "error":
            self._end([request], RefusedError(reply["code"], reply["message"], *subject.names))
            return
        if kind == "award":
            request.award = body
        if kind == "receipt" or (kind == "award" and not request.ends_at_award):
            self._undecided.add(subject, request, now)
            self._release(request)
        else:
            self._end([request], body)

    def _end(self, requests: list[Request], outcome: bytes | StreamAuctionError) -> None:
        for request in requests:
            self._release(request)
            request.end(outcome)

    def _release(self, request: Request) -> None:
        self._unanswered.discard(request)
        request.answered.set()
        self._room.set()


def _too_large(cause: str, subject: Subject) -> RefusedError:
    return RefusedError("too_large", cause, *subject.names)
