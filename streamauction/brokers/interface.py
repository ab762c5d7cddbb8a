"""What the service and the clients need of a broker."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from msgspec import Struct

from streamauction.auction.bids import BidKey
from streamauction.auction.events import BidEvent, Event, StoredTerms
from streamauction.brokers.settings import BrokerSettings
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream

STOP_TIMEOUT_S = 8.0


class BrokerError(StreamAuctionError):
    """The broker refuses something, and trying again will not help."""


class BrokerAwayError(StreamAuctionError):
    """The broker cannot be reached just now."""


class Ground(Enum):
    BUSY = auto()
    """The same message may be taken later."""
    TOO_LARGE = auto()
    DENIED = auto()


class BrokerRefusal(NamedTuple):
    """A broker's no to one message, which says nothing against the others."""

    ground: Ground
    cause: str


class NotTakenError(BrokerError):
    """Some messages of one `Channel.send` were refused, and the broker took the rest."""

    def __init__(self, refusals: Mapping[int, BrokerRefusal]) -> None:
        super().__init__(refusals[min(refusals)].cause)
        self.refusals = refusals
        """By each message's place in the call."""


class Inbound(Struct, frozen=True, gc=False):
    stream: Stream
    sender: str
    """Who is answered: the last levels of an MQTT topic, or the `gateway` header on Kafka."""
    payload: bytes
    is_reread: bool = False
    """It was sent again, or lay behind unfinished input at a crash. It may have had its answer."""
    packet_id: int = 0
    """Of a command on MQTT."""
    place: tuple[int, int, int] | None = None
    """Of a command on Kafka: its partition, its offset, and when it was sent."""


class Outbound(Struct, frozen=True, gc=False):
    stream: Stream
    address: str
    """The party that it is from or for: an `Inbound.sender`."""
    campaign: str | None
    body: bytes


@dataclass
class Batch:
    """One step of the service. It takes effect whole or not at all."""

    handled: Sequence[Inbound] = ()
    events: list[Event] = field(default_factory=list)
    snapshots: dict[str, bytes | None] = field(default_factory=dict)
    """By campaign, as it stands after `events`. None for one that has closed."""
    owed: list[Outbound] = field(default_factory=list)
    """First-time decisions, awards, announcements and summaries. They must go out in the end."""
    answers: list[Outbound] = field(default_factory=list)
    """Errors, repeats and results. Whoever misses one asks again."""
    forwards: list[tuple[str, Inbound]] = field(default_factory=list)
    """Messages for campaigns that another shard owns, each with its campaign."""
    unfinished: int = 0
    """The input of this many of the latest calls of `receive` must not be acknowledged yet."""


class Shard(ABC):
    """Some campaigns, their input and their journal, with one writer.

    MQTT has one shard. Kafka has one for each partition. When a shard is handed over, its
    `journal` holds at least what `Journal.recovery` reads of each campaign.
    """

    journal: Journal
    partition = 0
    partitions = 1
    batch_max = 1000
    """A dearer commit calls for larger batches."""
    recall_max = 128
    """Arrivals that are parsed and recalled at once. So few stay in the processor's cache."""
    interruptions = 0
    """How often it has stopped `hearing`, so that none is missed between two looks."""
    lost_announcements = False
    """Set when the broker may have lost them. The service clears it, and announces again."""

    def owns(self, campaign: str) -> bool:
        return True

    async def recall(self, keys: Sequence[BidKey]) -> dict[BidKey, BidEvent]:
        """The latest committed event of each of these bids that has come before, however old."""
        return self.journal.recall(keys)

    async def opening_of(self, campaign: str) -> StoredTerms | None:
        """For a campaign that has closed, and so no longer keeps its terms in memory."""
        return self.journal.stored_terms(campaign)

    def has_late_delivery(self, key: BidKey) -> bool:
        """Whether one is known to be recorded. A second record of it does no harm."""
        return self.journal.late_delivery(key) is not None

    def snapshots_due(self, changed: Collection[str]) -> Collection[str] | None:
        """The campaigns to store whole with a batch that changes these. None: as each falls due."""
        return None

    @property
    def hearing(self) -> bool:
        """Whether input can reach it just now. No award lapses while it cannot."""
        return True

    @property
    def quiet_s(self) -> float:
        """How long ago the broker last showed that it had no input beyond the `backlog`."""
        return 0.0

    def sound_out(self) -> None:  # noqa: B027
        """Have it show that after the next commit, if it does not by itself, and then `wake`."""

    @abstractmethod
    async def receive(self, count_max: int) -> Sequence[Inbound]:
        """Wait for messages, or for `wake`. The next `commit` handles them, unless `unfinished`."""

    @abstractmethod
    def wake(self) -> None:
        """Make the present or the next `receive` return at once."""

    @abstractmethod
    async def commit(self, batch: Batch) -> None:
        """Make a batch durable, then send its messages and acknowledge its input.

        If this raises, the shard is spent: what is in memory may be ahead of what is durable.
        """

    @property
    @abstractmethod
    def backlog(self) -> int:
        """Messages known to be waiting for a decision."""

    @property
    def unsent(self) -> int:
        """Durable messages that the broker has yet to take."""
        return 0


RunShard = Callable[[Shard], Awaitable[None]]
"""Serves a shard until it is cancelled or `commit` raises."""


class Channel(ABC):
    """A client's connection. It reconnects by itself, and may lose or repeat messages meanwhile."""

    hides_refusals = False
    """Whether the broker may refuse a message by hanging up, or by dropping it in silence."""

    @property
    def has_given_all(self) -> bool:
        """Whether `receive` has returned everything that its streams have ever held."""
        return False

    @abstractmethod
    async def send(self, messages: Sequence[Outbound]) -> None:
        """Send in order. Raises `BrokerAwayError` or, if they are refused, `BrokerError`.

        A message with no campaign goes to every shard.
        """

    @abstractmethod
    async def receive(self) -> Sequence[Inbound]:
        """Wait for messages. Safe to cancel. An empty result says that some may have been lost."""

    @abstractmethod
    async def announcements(self) -> list[bytes]:
        """Those that the broker keeps, each campaign's latest last. Raises `BrokerAwayError`."""


class Broker(ABC):
    """It is made from `BrokerSettings`, and connects only when it is used."""

    settings: BrokerSettings
    keeps_decisions: bool
    """Whether a payer can read old decisions from the broker itself."""
    address = "the broker"
    """Its URL and prefix, for messages."""
    now_ms: Callable[[], int] | None = None
    """Set before `serve`, it stamps what is written in place of the system's clock."""
    take_over = False
    """Set before `serve`, it puts this journal in the place of the one that served last."""

    @abstractmethod
    async def serve(self, run_shard: RunShard, data: Path) -> None:
        """Run every shard that this instance is given, until cancelled.

        It rides out a broker that is away, and raises only what an operator must mend. Once
        cancelled it returns within `STOP_TIMEOUT_S`, whatever the broker does.
        """

    @property
    @abstractmethod
    def ready(self) -> bool:
        """Whether `serve` answers bids, for every shard that it was given."""

    @abstractmethod
    def channel(
        self, listen: Mapping[Stream, str | None], *, from_start: bool = False
    ) -> AbstractAsyncContextManager[Channel]:
        """A connection that already hears each stream's messages for one address, or for all.

        `from_start` begins with the oldest message, where the broker keeps them.
        """

    @abstractmethod
    async def read_journal(self, data: Path, campaign: str | None = None) -> Journal:
        """Everything committed so far, of one campaign or of all. The caller closes it."""

    def read_decisions(self, campaign: str | None = None) -> AsyncIterator[bytes]:
        """All that a payer could read so far, with its repeats. Only if it `keeps_decisions`."""
        raise NotImplementedError
