"""A client's side of MQTT."""

import asyncio
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager

from streamauction.brokers.interface import (
    BrokerAwayError,
    BrokerError,
    Channel,
    Inbound,
    Outbound,
)
from streamauction.brokers.mqtt.link import Dial, Link, stay_connected
from streamauction.brokers.mqtt.topics import filter_of, origin_of, topic_of
from streamauction.messages.streams import Stream

_RECEIVE_MAX = 1000
_CONFIRM_TIMEOUT_S = 30.0


class MqttChannel(Channel):
    def __init__(self, dial: Dial, prefix: str, listen: Mapping[Stream, str | None]) -> None:
        self._dial = dial
        self._prefix = prefix
        self._filters = [filter_of(prefix, stream, address) for stream, address in listen.items()]
        self._link: Link | None = None
        self._reconnected = False
        self._failure: BrokerError | None = None
        self._stirred = asyncio.Event()
        self._confirmed = asyncio.Event()
        self._sending = asyncio.Lock()
        self._unconfirmed: dict[int, bytes] = {}
        self._refusal: str | None = None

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
            link = self._link
            if link is None:
                raise self._failure or BrokerAwayError("the broker is away")
            self._refusal = None
            for message in messages:
                if len(self._unconfirmed) >= link.window:
                    await self._until_unconfirmed_at_most(link.window - 1, link)
                topic = topic_of(self._prefix, message.stream, message.address)
                self._unconfirmed[link.publish(topic, message.body)] = topic
            await self._until_unconfirmed_at_most(0, link)
            if self._refusal:
                raise BrokerError(self._refusal)

    async def receive(self) -> Sequence[Inbound]:
        while not (self._link and self._link.inbox) and not self._reconnected:
            if self._failure:
                raise self._failure
            self._stirred.clear()
            await self._stirred.wait()
        if self._reconnected or self._link is None:
            self._reconnected = False
            return []
        deliveries = self._link.take(_RECEIVE_MAX)
        self._link.acknowledge([d.packet_id for d in deliveries if d.packet_id])
        return [
            Inbound(*origin, delivery.payload)
            for delivery in deliveries
            if (origin := origin_of(self._prefix, delivery.topic))
        ]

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
            raise BrokerAwayError("the connection was lost")

    def _confirm(self, confirmations: list[tuple[int, str | None]]) -> None:
        for packet_id, refusal in confirmations:
            topic = self._unconfirmed.pop(packet_id, b"")
            if refusal:
                self._refusal = f"the broker refused a message to {topic.decode()}: {refusal}"
        self._confirmed.set()

    async def _adopt(self, link: Link) -> None:
        link.on_delivery = self._stirred.set
        link.on_confirmations = self._confirm
        if self._filters:
            await link.subscribe(self._filters)
        self._unconfirmed.clear()
        self._link = link

    async def _keep_connected(self, first: Link) -> None:
        await self._until_lost(first)
        await first.close()
        try:
            await stay_connected(lambda: self._dial(None), self._use_again, quiet=True)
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
        self._link = None
        self._confirmed.set()
