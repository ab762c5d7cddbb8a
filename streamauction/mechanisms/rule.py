"""What every mechanism is given, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypedDict

from msgspec import Struct

from streamauction.mechanisms.purchases import FINE, Purchases
from streamauction.mechanisms.valuation import Tasks, Valuation

# The journal stores these three, so their shapes are part of the stored format.
Memo = int | str | dict[str, list[int]]
"""What a verdict did to the rule's own state."""
RuleState = dict[str, Any]
"""All of a rule's state, as plain JSON data."""


UNDER_MIN_PAYMENT = "under min_payment"
"""The `rule` of a verdict whose price is too low to be paid, whatever the bid asked."""


class Built(TypedDict, total=False):
    """The result of a slow step."""

    reference: list[int]
    payments: list[list[int]]
    rule: str
    notice: str | None


class Bid(NamedTuple):
    tasks: Tasks
    amount: int


@dataclass(frozen=True)
class Terms:
    """What never changes in a campaign."""

    valuation: Valuation
    expected_arrivals: int | None = None
    observe: int | None = None
    """How many counted arrivals to observe."""
    timed_observation: bool = False
    """Whether observing ends at a deadline."""
    on_delivery: bool = False
    """Whether a win is an award, which needs forfeits and may be undone."""
    refill_ms: int | None = None


class AccountView(Protocol):
    """The campaign's account, which a rule reads and never changes."""

    @property
    def bought(self) -> Purchases: ...

    @property
    def edition(self) -> int: ...

    @property
    def least_payment(self) -> int:
        """A price below it wins nobody."""

    @property
    def min_share(self) -> float:
        """It is 0 where none is set."""

    @property
    def budget(self) -> int | None: ...

    @property
    def budget_left(self) -> int | None: ...

    @property
    def budget_per_day(self) -> int | None: ...

    def left_today(self, time_ms: int) -> int | None: ...

    @property
    def opens_ms(self) -> int:
        """`opens_at`, or the moment at which the campaign was opened if that is later."""

    @property
    def closes_ms(self) -> int | None: ...

    def running_ms(self, time_ms: int) -> int:
        """That moment on a clock that stands still while the campaign is paused."""

    def elapsed(self, time_ms: int) -> float | None:
        """The share of its time that has passed, if it has a close and no `expected_arrivals`."""


class Verdict(Struct, frozen=True):
    payment: int | None
    """None for a rejection."""
    price: int | None
    """The most that this user would have been paid, or None where no bid could have won."""
    rule: str
    """The branch that decided, in a word or two, such as `observed` or `swap`."""
    memo: Memo | None = None
    """What `restore` needs. None says that this bid left no trace in the rule's own state."""
    forfeits: tuple[int, ...] = ()
    """For a win that is paid on delivery: what missing each task costs, in `FINE` units."""


class Win(NamedTuple):
    """A winning bid, with its time and what its verdict said."""

    bid: Bid
    time_ms: int
    payment: int
    memo: Memo | None
    forfeits: tuple[int, ...]


class OnlineRule(ABC):
    """Decides each bid as it comes. It is made from `Terms` and an `AccountView`.

    It is deterministic, and picklable, as `audit` copies it to try other bids.
    """

    observing = False
    """Whether it only watches, until it has `seen_enough` and has been built."""
    seen_enough = False
    full = False
    """Whether it wants no more winners."""

    @abstractmethod
    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        """Decide one bid. `cap` is the most that the budgets and limits let it be paid."""

    def restore(self, bid: Bid, time_ms: int, payment: int | None, memo: Memo) -> None:  # noqa: B027
        """Take on the state that a recorded verdict with a memo left, without deciding again.

        As with `decide`, the account does not yet hold the win.
        """

    def end_award(self, win: Win, missed: Tasks, time_ms: int) -> None:  # noqa: B027
        """Go on as if the missed tasks had never been awarded. The account already does."""

    def revalue(self) -> None:  # noqa: B027
        """Tasks were added or revalued, under a mechanism that `refills`. The account knows."""

    def set_back(self, now_ms: int) -> None:  # noqa: B027
        """Take whatever happened later to have happened now. The account already does."""

    def task_prices(self, tasks: Tasks, time_ms: int) -> list[int]:
        """In `FINE` units, for a mechanism that gives quotes. It changes nothing."""
        raise NotImplementedError

    def quote(self, tasks: Tasks, time_ms: int) -> int:
        """The price of these tasks together, before any cap. It changes nothing."""
        return sum(self.task_prices(tasks, time_ms)) // FINE

    def build(self) -> Built:
        """The slow step of the `building` phase. It changes nothing, so a thread may run it."""
        raise NotImplementedError

    def adopt(self, built: Built) -> None:
        """Take a result of `build`, fresh or from the journal."""
        raise NotImplementedError

    def snapshot(self) -> RuleState:
        """The caller encodes it at once, so it may share the rule's own lists."""
        return {}

    def resume(self, state: RuleState) -> None:  # noqa: B027
        """Give a new rule the state of a `snapshot`. The account has already been resumed."""


class Allocation(NamedTuple):
    payments: dict[int, int]
    """Each winner's payment, by its position among the bids."""
    rule: str
    """The name of the rule that set the payments."""
    notice: str | None = None
    """Something that the operator must be told, such as that a solver ran out of time."""


SealedRule = Callable[[Valuation, Sequence[Bid]], Allocation]
"""Decides all bids at once. They are given in the order of arrival."""
