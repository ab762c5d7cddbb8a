"""Sends a gateway's messages, many at once, until each is answered.

The order of a campaign's arrivals decides its auction, so a retry must not shuffle them. After any
doubt only its oldest is sent again. Once that is answered the auctioneer is known to listen, and
the rest follow in their first order. No campaign waits for another's answers.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from itertools import islice, takewhile
from typing import Self
from weakref import WeakValueDictionary

from pydantic import ValidationError
from pydantic_core import from_json

from streamauction.auction.bids import BidKey
from streamauction.backoff import Backoff
from streamauction.brokers.interface import (
    Broker,
    BrokerAwayError,
    BrokerError,
    BrokerRefusal,
    Channel,
    Ground,
    NotTakenError,
    Outbound,
)
from streamauction.client.connecting import MENTION_AFTER_S, mention_silence, no_answer
from streamauction.client.unanswered import Reply, Request, Unanswered, Undecided, subject_of
from streamauction.concurrency import first_to_end
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.arrival import Arrival, GatewayMessage, Quote
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.replies import Announcement
from streamauction.messages.streams import Stream

# Mosquitto queues 1,000 messages for an absent client by default, and drops the rest.
WINDOW = 500
# Past the window there is a little room for each campaign, so that a slow one cannot take it all.
_SPARE, _SPARE_EACH = 250, 25
_CAMPAIGNS_KEPT = 10_000
_RETRY_ON_MQTT_S = 1.0
# Kafka loses nothing that it has taken, and there each retry repeats a decision to every payer.
_RETRY_ON_KAFKA_S = 30.0
_LOOK_EVERY_S = 0.25
_TRIES_BEFORE_SUSPICION = 2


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
        self._answering: set[str] = set()
        """The campaigns that have had an answer since the last doubt."""
        self._burst = WINDOW
        """How many go out in one send. It shrinks when the broker throttles us."""
        self._backoff = Backoff(0.05, 1.0)
        self._trouble: str | None = None
        self._drops = _DropDetector(self._unanswered)
        self._is_silence_news = True
        self._heard_at = self._loop.time()
        self._stirred = asyncio.Event()
        self._room = asyncio.Event()
        self._turns = WeakValueDictionary[str, asyncio.Lock]()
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

    async def post(self, message: GatewayMessage, *, ends_at: tuple[str, ...] = ()) -> Request:
        """Returns once the message is on its way. It waits while the window is full."""
        kind, payload = "bid" if isinstance(message, Arrival) else message.type, message.encode()
        if isinstance(message, Quote):
            subject = BidKey(message.campaign, "", message.request)
        else:
            # The refusal of an unreadable offer has none.
            subject = BidKey(message.campaign, message.user, message.offer or None)
        if len(payload) > MESSAGE_BYTES_MAX:
            raise _refusal("too_large", f"the message is over {MESSAGE_BYTES_MAX:,} bytes", subject)
        async with self._turn_of(message.campaign):
            while self._must_wait(subject):
                self._room.clear()
                await self._room.wait()
            if self._failure:
                raise self._failure
            outbound = Outbound(Stream.ARRIVALS, self._gateway, message.campaign, payload)
            request = Request(kind, subject, outbound, self._loop.create_future(), ends_at)
            request.posted_at = self._loop.time()
            self._unanswered.add(request)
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

    def _turn_of(self, campaign: str) -> asyncio.Lock:
        return self._turns.get(campaign) or self._turns.setdefault(campaign, asyncio.Lock())

    def _must_wait(self, subject: BidKey) -> bool:
        unanswered = self._unanswered
        has_few = len(unanswered.by_campaign.get(subject.campaign, ())) < _SPARE_EACH
        return len(unanswered) >= WINDOW + _SPARE * has_few or unanswered.clashes(subject)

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
            due = self._due(now)
            for request in due:
                request.sent_at = now
            if due:
                await self._send(due)
            if repeats := self._undecided.due(now, self._burst):
                with suppress(BrokerAwayError, BrokerError):  # They fall due again.
                    await self._channel.send([request.message for request in repeats])

    def _due(self, now: float) -> list[Request]:
        due: list[Request] = []
        for campaign, waiting in self._unanswered.by_campaign.items():
            oldest = next(iter(waiting))
            if oldest.sent_at and now - oldest.sent_at > self._retry_s:
                self._doubt([campaign])
            if campaign in self._answering:
                due += islice((r for r in waiting if not r.sent_at), self._burst - len(due))
            elif not oldest.sent_at:
                may_drop = self._channel.hides_refusals
                due += self._drops.to_send_with(oldest) if may_drop else [oldest]
            # After trouble they go alone, which shows whether one of them is its cause.
            if len(due) >= (1 if self._trouble else self._burst):
                self._stirred.set()
                break
        return due

    async def _send(self, due: list[Request]) -> None:
        refusals: dict[Request, BrokerRefusal] = {}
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
            refusals = dict.fromkeys(due, BrokerRefusal(ground, str(error)))
        busy = [refusal for refusal in refusals.values() if refusal.ground is Ground.BUSY]
        for request, (ground, cause) in refusals.items():
            if ground is Ground.TOO_LARGE:
                self._end([request], _refusal("too_large", cause, request.subject))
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
                    subject = subject_of(fields)
                    if self._unanswered.is_ambiguous(fields, subject):
                        await self._learn_of_offers(subject.campaign)
                    self._hear(reply.payload, fields, subject)
            if self._unanswered:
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

    def _doubt(self, campaigns: Iterable[str] | None = None) -> None:
        """In these, or in all."""
        waiting = self._unanswered.by_campaign
        for campaign in campaigns or {*self._answering, *waiting}:
            self._answering.discard(campaign)
            for request in waiting.get(campaign, ()):
                request.sent_at = 0.0
        self._stirred.set()

    def _hear(self, body: bytes, reply: Reply, subject: BidKey) -> None:
        self._heard_at = now = self._loop.time()
        request, kind = self._unanswered.answered_by(reply, subject), reply["type"]
        if kind == "decision":
            self._end(self._undecided.take_decided(subject, now), body)
        if request is None:
            return
        self._is_silence_news = False
        if request.sent_at:
            if len(self._answering) >= _CAMPAIGNS_KEPT:
                self._answering &= self._unanswered.by_campaign.keys()
            self._answering.add(subject.campaign)
        if dropped := self._drops.shown_dropped_by(request):
            cause = "the broker confirms this message but drops it; is it over a size limit?"
            self._end(dropped, BrokerError(cause))
        if kind == "error":
            self._end([request], _refusal(reply["code"], reply["message"], subject))
            return
        if kind == "award":
            request.award = body
        if kind in ("receipt", "award") and kind not in request.ends_at:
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


def _refusal(code: str, cause: str, subject: BidKey) -> RefusedError:
    who = (subject.user, subject.offer) if subject.user else ()
    return RefusedError(code, cause, subject.campaign, *who)


class _DropDetector:
    """Finds a message that the broker confirms and then drops, as MQTT 3.1.1 does past a limit.

    Unanswered, it would hold up all behind it. So it is sent again with a much smaller one after
    it. If only that one is answered, the large one was dropped.
    """

    def __init__(self, unanswered: Unanswered) -> None:
        self._unanswered = unanswered
        self._largest_answered = 0
        self._witness: Request | None = None

    def to_send_with(self, oldest: Request) -> list[Request]:
        """The oldest and perhaps some behind it, in their order."""
        oldest.tries_as_oldest += 1
        size, tries = len(oldest.message.body), oldest.tries_as_oldest
        # Every other try is alone, for a broker that hangs up in place of dropping.
        if size > self._largest_answered and tries > _TRIES_BEFORE_SUSPICION and tries % 2:
            smaller = (r for r in self._beside(oldest) if 2 * len(r.message.body) <= size)
            if witness := next(smaller, None):
                self._witness = witness
                return [*self._ahead_of(witness), witness]
        return [oldest]

    def shown_dropped_by(self, answered: Request) -> list[Request]:
        self._largest_answered = size = max(self._largest_answered, len(answered.message.body))
        if answered is not self._witness:
            return []
        return [request for request in self._ahead_of(answered) if len(request.message.body) > size]

    def _ahead_of(self, request: Request) -> list[Request]:
        return [*takewhile(lambda other: other is not request, self._beside(request))]

    def _beside(self, request: Request) -> Iterable[Request]:
        """Only those of its campaign, as another's answer may overtake its own."""
        return self._unanswered.by_campaign[request.subject.campaign]
