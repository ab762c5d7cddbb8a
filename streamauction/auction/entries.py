"""The facts of a campaign's life. The journal stores them, and recovery folds them back."""

from typing import Literal, NamedTuple

from streamauction.mechanisms.rule import Memo
from streamauction.mechanisms.valuation import Tasks

Kind = Literal[
    "opened",  # The body is the terms, and the memo is the standing.
    "decided",  # An arrival and its decision, which is the body.
    "held",  # An arrival that must wait: a sealed bid, or one that came during a slow step.
    "settled",  # The oldest held arrival again, now with its decision.
    "observed",  # The deadline for observing passed.
    "built",  # A slow step ended. The memo is its result.
    "closing",  # No more bids are taken.
    "closed",  # Every bid is decided. The body is the summary, and the memo is the standing.
]


class Entry(NamedTuple):
    """The order of these fields is the stored format: add new ones at the end, with defaults."""

    campaign: str
    number: int
    """Counts the campaign's entries from 1, without gaps."""
    kind: Kind
    time_ms: int
    """When the arrival came, or when the event happened."""
    body: bytes | None = None
    memo: Memo = None
    user: str | None = None
    gateway: str = ""
    bid: int = 0
    tasks: Tasks = ()
    fingerprint: int = 0
    phase: str = ""
    rule: str = ""
    seq: int | None = None
    payment: int | None = None
    price: int | None = None

    @property
    def shapes_state(self) -> bool:
        """Whether recovery must read it. Most rejections leave no trace, and are skipped."""
        return self.kind != "decided" or self.memo is not None or self.seq == 1

    @property
    def notice(self) -> str | None:
        """What a slow step wants the operator told, such as that the solver ran out of time."""
        if self.kind == "built" and isinstance(self.memo, dict):
            return self.memo.get("notice")
        return None
