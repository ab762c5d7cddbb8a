"""What every mechanism is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from streamauction.mechanisms.valuation import Tasks, Valuation

Memo = Any
"""Plain JSON data that the journal stores for a rule. Its shape is part of the stored format."""

RulePhase = Literal["observing", "collecting", "building", "deciding", "closed"]


class Bid(NamedTuple):
    tasks: Tasks
    amount: int


@dataclass(frozen=True)
class Terms:
    valuation: Valuation
    expected_arrivals: int | None = None
    observe: int | None = None
    """How many counted arrivals to observe."""
    timed_observation: bool = False
    """Whether `end_observation` will be called at a deadline."""
    budget: int | None = None


class Verdict(NamedTuple):
    payment: int | None
    """None for a rejection."""
    price: int | None
    """The most that this user would have been paid, or None where no bid could have won."""
    rule: str
    """The branch that decided, in a word or two, such as `observed` or `swap`."""
    memo: Memo = None
    """What `restore` needs. None says that this arrival left no trace in the rule's state."""


class OnlineRule(ABC):
    """Decides each bid as it comes. It is made from `Terms`, and is deterministic.

    It must be picklable, as `audit` copies it to try other bids.
    """

    phase: RulePhase

    @abstractmethod
    def decide(self, bid: Bid, budget_left: int | None, elapsed: float | None) -> Verdict:
        """Decide one bid for good. Called only while observing or deciding.

        `elapsed` is the share of the campaign's time that has passed. It is given only when the
        campaign has a deadline and no `expected_arrivals`.
        """

    @abstractmethod
    def restore(self, bid: Bid, payment: int | None, memo: Memo) -> None:
        """Take on the state that a recorded verdict left, without deciding it again.

        Called in order for each verdict that has a memo. Every winner's verdict has one.
        """

    def end_observation(self) -> None:  # noqa: B027 - Most rules have no such phase.
        """Stop observing, because a deadline has passed."""

    def build(self) -> Memo:
        """The slow step of the `building` phase. It changes nothing, so a thread may run it."""
        raise NotImplementedError

    def adopt(self, built: Memo) -> None:
        """Leave the `building` phase with a result of `build`, fresh or from the journal."""
        raise NotImplementedError


class Award(NamedTuple):
    payments: dict[int, int]
    """Each winner's payment, by its position among the bids."""
    rule: str
    """The name of the rule that set the payments."""
    notice: str | None = None
    """Something that the operator must be told, such as that a solver ran out of time."""


SealedRule = Callable[[Valuation, Sequence[Bid]], Award]
"""Decides all bids at once. They are given in the order of arrival."""
