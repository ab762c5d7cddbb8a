"""A client's side of MQTT."""

import asyncio
import logging
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager, suppress

from pydantic import TypeAdapter

from streamauction.brokers.interface import (
    BrokerAwayError,
    BrokerError,
    BrokerRefusal,
    Channel,
    Ground,
    Inbound,
    NotTakenError,
    Outbound,
)
from streamauction.brokers.mqtt.link import Confirmations, Dial, Link, stay_connected
from streamauction.brokers.mqtt.topics import OPEN, filter_of, level_of, origin_of, topic_of
from streamauction.messages.streams import Stream

_RECEIVE_MAX = 1000
_CONFIRM_TIMEOUT_S = 30.0
_HANG_UPS_MAX = 3
_RETAINED_LULL_S = 0.1
_FILTERS_AT_ONCE = 8

_read_names = TypeAdapter(list[str]).validate_json
_log = logging.getLogger("streamauction.client")


class MqttChannel(Channel):
    def __init__(self, dial: Dial, prefix: str, listen: Mapping[Stream, str | None]) -> None:
        self._dial = dial
        self._prefix = prefix
        self._filters = [filter_of(prefix, stream, address) for stream, address in listen.items()]
        self._link: Link | None = None
        self._received: list[Inbound] = []
        self._kept: dict[bytes, bytes] | None = None
        self._tries_at_list = 0
        self._said_unsure = False
        self._listing = asyncio.Lock()
        self._reconnected = False
        self._failure: BrokerError | None = None
        self._stirred = asyncio.Event()
        self._confirmed = asyncio.Event()
        self._sending = asyncio.Lock()
        self._unconfirmed: dict[int, int | None] = {}
        """By packet id, each one's place in the present `send`, if it is of that."""
        self._refusals: dict[int, BrokerRefusal] = {}
        self._away = "the broker is away"
        self._largest_taken = 0
        self._hang_ups: tuple[bytes, int] = b"", 0

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Channel]:
        """The first connection must succeed, so that a wrong URL is reported at once."""
        link = await self._dial(None)
        try:
            await self._adopt(link)
            keeper = asyncio.ensure_future(self._keep_connected(link))
            try:
                yield self
            finally:
                keeper.cancel()
                await asyncio.wait([keeper])
        finally:
            await link.close()

    async def send(self, messages: Sequence[Outbound]) -> None:
        async with self._sending:
            link = self._connected()
            self._unconfirmed = dict.fromkeys(self._unconfirmed)  # Left by a cancelled call.
            self._refusals = refusals = {}
            try:
                await self._publish(messages, link)
            except BrokerAwayError:
                if len(messages) > 1 or not (refusal := self._blame(messages[0].body, link)):
                    raise
                refusals[0] = refusal
            if refusals:
                raise NotTakenError(
                    {place: self._named(r, messages[place]) for place, r in refusals.items()}
                )
            self._largest_taken = max([self._largest_taken, *[len(m.body) for m in messages]])

    async def receive(self) -> Sequence[Inbound]:
        while not (self._received or self._reconnected):
            if self._link and self._link.inbox:
                self._take_from(self._link)
            elif self._failure:
                raise self._failure
            else:
                self._stirred.clear()
                await self._stirred.wait()
        if self._reconnected:
            self._reconnected = False
            return []
        received, self._received = self._received, []
        return received

    async def announcements(self) -> list[bytes]:
        """On this connection, as access rules may allow a name only one.

        A broker drops the retained messages that do not fit its queue for us. So any that the
        auctioneer lists, and that did not come, are asked for a few at a time.
        """
        async with self._listing:
            link, prefix = self._connected(), self._prefix
            wanted = await self._open_campaigns(link)
            found = await self._retained(link, [filter_of(prefix, Stream.CAMPAIGNS, None)])
            topics = {topic_of(prefix, Stream.CAMPAIGNS, level_of(n)): n for n in wanted or ()}
            missing, lost = [topic for topic in topics if topic not in found], list[str]()
            while few := missing[:_FILTERS_AT_ONCE]:
                found |= await self._retained(link, [topic.decode() for topic in few])
                left = [topic for topic in few if topic not in found]
                if left == few:
                    left, lost = [], lost + [topics[topic] for topic in few]
                missing[:_FILTERS_AT_ONCE] = left
            if lost:
                _log.warning("The list of campaigns is incomplete: the broker lacks %r.", lost[:9])
            elif wanted is None and found and not self._said_unsure:
                self._said_unsure = True
                where = topic_of(prefix, OPEN, "").decode()
                _log.warning("The list of campaigns may be incomplete: %s cannot be read.", where)
            return list(found.values())

    async def _open_campaigns(self, link: Link) -> list[str] | None:
        """Release 1.1 lists none, and older access rules hide the list, perhaps by hanging up."""
        topic, names = topic_of(self._prefix, OPEN, ""), None
        if self._tries_at_list < _HANG_UPS_MAX:
            self._tries_at_list += 1
            with suppress(BrokerError, KeyError, ValueError):
                names = _read_names((await self._retained(link, [topic.decode()]))[topic])
            self._tries_at_list = 0
        return names

    async def _retained(self, link: Link, filters: list[str]) -> dict[bytes, bytes]:
        """By topic. MQTT marks no last one, so unless all are named they are read until a lull."""
        self._kept = kept = dict[bytes, bytes]()
        try:
            await link.subscribe(filters)
            count = None
            while True:
                await link.ping()
                while link.inbox:
                    self._take_from(link)
                if count == len(kept) or all(name.encode() in kept for name in filters):
                    break
                count = len(kept)
                await asyncio.sleep(_RETAINED_LULL_S)
            await link.unsubscribe(filters)
        finally:
            self._kept = None
        return kept

    def _connected(self) -> Link:
        if self._link is None:
            raise self._failure or BrokerAwayError(self._away)
        return self._link

    def _take_from(self, link: Link) -> None:
        publications = link.take(_RECEIVE_MAX)
        link.acknowledge([p.packet_id for p in publications if p.packet_id])
        for publication in publications:
            origin = origin_of(self._prefix, publication.topic)
            if self._kept is not None and (origin is None or origin[0] is Stream.CAMPAIGNS):
                self._kept[publication.topic] = publication.payload
            elif origin:
                self._received.append(Inbound(*origin, publication.payload))

    async def _publish(self, messages: Sequence[Outbound], link: Link) -> None:
        window = link.limits.window
        for place, message in enumerate(messages):
            if len(self._unconfirmed) >= window:
                await self._until_unconfirmed_at_most(window - 1, link)
            topic = topic_of(self._prefix, message.stream, message.address)
            self._unconfirmed[link.publish(topic, message.body)] = place
        await self._until_unconfirmed_at_most(0, link)

    def _blame(self, body: bytes, link: Link) -> BrokerRefusal | None:
        """Whether the connection ended over this message, which was sent alone."""
        if link.farewell and link.farewell.ground is not Ground.BUSY:
            return link.farewell
        if not self.hides_refusals or len(body) <= self._largest_taken:
            return None
        count = self._hang_ups[1] + 1 if self._hang_ups[0] == body else 1
        self._hang_ups = body, count
        cause = "it hangs up each time; is the message over its size limit, or not allowed?"
        return BrokerRefusal(Ground.DENIED, cause) if count >= _HANG_UPS_MAX else None

    def _named(self, refusal: BrokerRefusal, message: Outbound) -> BrokerRefusal:
        topic = topic_of(self._prefix, message.stream, message.address).decode()
        return BrokerRefusal(
            refusal.ground, f"the broker refused a message to {topic}: {refusal.cause}"
        )

    async def _until_unconfirmed_at_most(self, count: int, link: Link) -> None:
        while self._link is link and len(self._unconfirmed) > count:
            self._confirmed.clear()
            try:
                async with asyncio.timeout(_CONFIRM_TIMEOUT_S):
                    await self._confirmed.wait()
            except TimeoutError:
                await link.close()
                break
        if link.lost.is_set():
            raise BrokerAwayError(link.cause_of_loss)

    def _confirm(self, confirmations: Confirmations) -> None:
        for packet_id, refusal in confirmations:
            place = self._unconfirmed.pop(packet_id, None)
            if refusal and place is not None:
                self._refusals[place] = refusal
        self._confirmed.set()

    async def _adopt(self, link: Link) -> None:
        link.on_publication = self._stirred.set
        link.on_confirmations = self._confirm
        if self._filters:
            await link.subscribe(self._filters)
        self._unconfirmed.clear()
        self._link, self.hides_refusals = link, link.version != "5"

    async def _keep_connected(self, first: Link) -> None:
        await self._until_lost(first)
        await first.close()
        try:
            await stay_connected(lambda: self._dial(None), self._use_again, self._note_absence)
        except BrokerError as error:
            self._failure = error
            self._stirred.set()

    async def _use_again(self, link: Link) -> None:
        await self._adopt(link)
        self._reconnected = True
        self._stirred.set()
        await self._until_lost(link)

    async def _until_lost(self, link: Link) -> None:
        await link.lost.wait()
        self._link, self._away = None, link.cause_of_loss
        self._confirmed.set()

    def _note_absence(self, cause: str) -> None:
        self._away = cause
