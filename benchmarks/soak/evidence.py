"""What outsiders saw of a soak. Times are seconds by the wall clock."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

Json = dict[str, Any]
BidName = tuple[str, str, str | None]


def bid_of(message: Json) -> BidName:
    return message["campaign"], message["user"], message.get("offer")


class Span(NamedTuple):
    start: float
    end: float


class Delivered(NamedTuple):
    sender: str
    tasks: list[str]
    confirmed_at: float | None
    """When the broker first said that it had the message."""


@dataclass
class Story:
    """One bid, as its gateway saw it."""

    gateway: str
    bid: Json
    asked: Span
    """From sending it to its first answer."""
    award: Json | None = None
    delivery: Delivered | None = None
    voided: bool | None = None
    """Whether the operator was told that its void took effect. None if it tried none."""
    decision: Json | None = None


class Amendment(NamedTuple):
    campaign: str
    budget: str
    asked: Span


@dataclass
class Payments:
    """What came of a whole soak's decisions, with its restore."""

    told: list[Json]
    """Every decision that a gateway or the last ledger had, a bid's earlier ones first."""
    in_runs: list[Json]
    posted: list[Json]
    budgets_set: dict[str, str]
    """The last that the operator gave each campaign."""
    budgets_found: dict[str, str]
    forgotten: int = 0
    """The accepted decisions that the backup lacked."""


@dataclass
class Evidence:
    terms: list[Json]
    stories: list[Story] = field(default_factory=list)
    amendments: list[Amendment] = field(default_factory=list)
    decisions: list[bytes] = field(default_factory=list)
    """The topic, with its repeats. So are the next two."""
    awards: list[bytes] = field(default_factory=list)
    summaries: list[bytes] = field(default_factory=list)
    outages: list[Span] = field(default_factory=list)
    """While no instance of the service ran."""
    broker_losses: list[float] = field(default_factory=list)
    """When the broker was made to forget messages that it had confirmed."""
