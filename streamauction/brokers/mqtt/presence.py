"""Two auctioneers with different journals on one prefix would each decide the same user.

So each says hello when it connects. An older one answers, and the younger one stops.
"""

import asyncio
import re
from contextlib import suppress

from streamauction.brokers.interface import BrokerError
from streamauction.brokers.mqtt.link import Link

_ANSWER_WAIT_S = 0.2
_is_hello = re.compile(rb"\d{20} [0-9a-f]{32}").fullmatch


class Presence:
    def __init__(self, prefix: str, started_ms: int, instance: str) -> None:
        self.alone = asyncio.Event()
        """Set once an older auctioneer has had its chance to answer."""
        self._topic = f"{prefix}/presence"
        self._hello = f"{started_ms:020} {instance}".encode()

    async def subscribe(self, link: Link) -> None:
        with suppress(BrokerError):  # Access rules that predate us should not stop the service.
            await link.subscribe([self._topic])

    async def watch(self, link: Link) -> None:
        """Raises on hearing an older auctioneer, and otherwise runs until it is cancelled."""
        heard = asyncio.Event()
        link.on_delivery = heard.set
        link.publish(self._topic.encode(), self._hello)
        waiting = asyncio.get_running_loop().call_later(_ANSWER_WAIT_S, self.alone.set)
        try:
            while True:
                self._hear(link)
                await heard.wait()
                heard.clear()
        finally:
            waiting.cancel()

    def _hear(self, link: Link) -> None:
        deliveries = link.take(len(link.inbox))
        link.acknowledge([delivery.packet_id for delivery in deliveries if delivery.packet_id])
        hellos = [delivery.payload for delivery in deliveries if _is_hello(delivery.payload)]
        if any(hello < self._hello for hello in hellos):
            raise BrokerError("another auctioneer already serves this broker and prefix")
        if any(hello > self._hello for hello in hellos):
            link.publish(self._topic.encode(), self._hello)
