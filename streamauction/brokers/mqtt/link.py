"""One MQTT connection, as the rest of the package sees it. It is never reused once it is lost."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

import structlog

from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.mqtt.packets import Delivery

_RETRY_FIRST_S = 0.05
_RETRY_MAX_S = 2.0

log = structlog.get_logger()


class Link(ABC):
    session_present = False
    version = "5"
    window = 1000
    """How many unconfirmed messages the broker accepts."""

    def __init__(self) -> None:
        self.inbox: deque[Delivery] = deque()
        self.lost = asyncio.Event()
        self.on_delivery: Callable[[], None] = lambda: None
        self.on_confirmations: Callable[[list[tuple[int, str | None]]], None] = lambda _: None
        """Given packet ids, each with the reason why the broker refused the message, or None."""

    def take(self, count_max: int) -> list[Delivery]:
        inbox = self.inbox
        return [inbox.popleft() for _ in range(min(count_max, len(inbox)))]

    @abstractmethod
    async def subscribe(self, filters: Sequence[str]) -> None: ...

    @abstractmethod
    def publish(self, topic: bytes, body: bytes, retain: bool = False, event: bool = False) -> int:
        """Queue a message at QoS 1, as a CloudEvent if asked, and return its packet id."""

    @abstractmethod
    def acknowledge(self, packet_ids: list[int]) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...


Dial = Callable[[str | None], Awaitable[Link]]
"""Connects with a persistent session under the given client id, or with a throwaway one."""


async def stay_connected(
    dial: Callable[[], Awaitable[Link]], use: Callable[[Link], Awaitable[None]], *, quiet: bool
) -> None:
    """Call `use` with one connection after another, until cancelled or refused for good."""
    loop = asyncio.get_running_loop()
    delay_s, reported = _RETRY_FIRST_S, None
    while True:
        started = loop.time()
        try:
            link = await dial()
            try:
                reported = None
                await use(link)
            finally:
                await link.close()
            cause = "the connection was lost"
        except BrokerAwayError as error:
            cause = str(error)
        if cause != reported and not quiet:
            log.warning("the broker is away; reconnecting", cause=cause)
        reported = cause
        if loop.time() - started > 2 * _RETRY_MAX_S:
            delay_s = _RETRY_FIRST_S
        await asyncio.sleep(delay_s)
        delay_s = min(2 * delay_s, _RETRY_MAX_S)
