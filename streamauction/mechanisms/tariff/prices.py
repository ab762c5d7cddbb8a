"""What the two kinds of price list have in common."""

from abc import ABC, abstractmethod

from streamauction.mechanisms.rule import RuleState, Win
from streamauction.mechanisms.valuation import Tasks

TOP_SHARE = 0.6
"""No task's price is more than this share of its worth."""


class Prices(ABC):
    """A price list is never told what a user asked. The hooks are for one that has state."""

    @abstractmethod
    def of(self, tasks: Tasks, time_ms: int, factor: float) -> list[int]:
        """Each task's price times `factor`, in `FINE` units. It changes nothing."""

    def memo_for(self, tasks: Tasks, time_ms: int) -> int:
        """What `award` and `end_award` must be told about a win. It changes nothing."""
        return 0

    def award(self, tasks: Tasks, time_ms: int, memo: int) -> None:  # noqa: B027
        """The account does not yet hold the win."""

    def end_award(self, win: Win, missed: Tasks, time_ms: int) -> None:  # noqa: B027
        """The account has already let go of the missed tasks."""

    def snapshot(self) -> RuleState:
        return {}

    def resume(self, state: RuleState) -> None:  # noqa: B027
        """The account has already been resumed."""
