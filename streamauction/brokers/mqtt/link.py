"""One MQTT connection, as the rest of the package sees it. It is never reused once it is lost."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple, TypeVar

from streamauction.backoff import Backoff
from streamauction.brokers.interface import BrokerAwayError, BrokerRefusal
from streamauction.brokers.mqtt.packets import Publication

Result = TypeVar("Result")
Confirmations = list[tuple[int, BrokerRefusal | None]]
"""Packet ids, each with the reason why the broker refused the message, or None."""

_RETRY_FIRST_S = 0.05
_RETRY_MAX_S = 2.0


class BrokerLimits(NamedTuple):
    """What the broker states in CONNACK. On MQTT 3.1.1 it states nothing."""

    window: int = 1000
    """How many of our messages may be unconfirmed."""
    packet_bytes: int = 1 << 28
    qos: int = 2
    retain: bool = True
    wildcards: bool = True
    session_expiry_s: int | None = None
    """Set when the broker keeps our session for another time than we asked."""


class Session(NamedTuple):
    """A client id. The broker allows it one connection, and cuts off the one before."""

    client_id: str
    lasting: bool
    """Whether its subscriptions and queue outlive a connection."""


class Link(ABC):
    session_present = False
    version = "5"
    limits = BrokerLimits()
    farewell: BrokerRefusal | None = None
    """Why the connection ended, where that is known."""

    def __init__(self) -> None:
        self.inbox: deque[Publication] = deque()
        self.lost = asyncio.Event()
        self.on_publication: Callable[[], None] = lambda: None
        self.on_end_of_silence: Callable[[], None] = lambda: None
        """Called when it is `responsive` again."""
        self.on_confirmations: Callable[[Confirmations], None] = lambda _: None

    @property
    def responsive(self) -> bool:
        """Whether the broker has been heard in the last few seconds."""
        return not self.lost.is_set()

    @property
    def quiet_s(self) -> float:
        """How long ago the broker was last heard."""
        return 0.0

    @property
    def cause_of_loss(self) -> str:
        return self.farewell.cause if self.farewell else "the connection was lost"

    def take(self, count_max: int) -> list[Publication]:
        inbox = self.inbox
        return [inbox.popleft() for _ in range(min(count_max, len(inbox)))]

    async def unless_lost(self, work: Awaitable[Result]) -> Result:
        """Raises `BrokerAwayError` if the connection ends first."""
        working, ending = asyncio.ensure_future(work), asyncio.ensure_future(self.lost.wait())
        try:
            await asyncio.wait((working, ending), return_when=asyncio.FIRST_COMPLETED)
            if not working.done():
                raise BrokerAwayError(self.cause_of_loss)
            return working.result()
        finally:
            working.cancel()
            ending.cancel()

    @abstractmethod
    async def subscribe(self, filters: Sequence[str]) -> None: ...

    @abstractmethod
    async def unsubscribe(self, filters: Sequence[str]) -> None: ...

    @abstractmethod
    async def ping(self) -> None:
        """Returns once the broker has shown that this connection was alive after the call."""

    @abstractmethod
    def publish(self, topic: bytes, body: bytes, retain: bool = False, event: bool = False) -> int:
        """Queue a message at QoS 1, as a CloudEvent if asked, and return its packet id."""

    @abstractmethod
    def acknowledge(self, packet_ids: list[int]) -> None: ...

    @abstractmethod
    async def close(self) -> None: ...


Dial = Callable[[Session | None], Awaitable[Link]]
"""Connects under the given client id, or under a throwaway one."""


async def stay_connected(
    dial: Callable[[], Awaitable[Link]],
    use: Callable[[Link], Awaitable[None]],
    report: Callable[[str], None],
) -> None:
    """Call `use` with one connection after another, until cancelled or refused for good.

    `report` is told why a connection ended or failed, unless that is the same as just before.
    """
    loop = asyncio.get_running_loop()
    backoff, reported = Backoff(_RETRY_FIRST_S, _RETRY_MAX_S), None
    while True:
        connected_at = None
        try:
            link = await dial()
            try:
                connected_at = loop.time()
                await use(link)
            finally:
                await link.close()
            cause = link.cause_of_loss
        except BrokerAwayError as error:
            cause = str(error)
        if connected_at is not None and loop.time() - connected_at > 2 * _RETRY_MAX_S:
            backoff.reset()
            reported = None
        if cause != reported:
            report(cause)
        reported = cause
        await backoff.wait()
