"""Every user's gain, v_i(S) - b_i, while the set S changes. The sealed-bid rules run on this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from copy import copy
from functools import cache
from typing import Self

from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.valuation import Valuation

Leader = tuple[int, int]
"""A user and its gain, which is above 0."""


class Gains(ABC):
    """Users are positions among the bids. S starts empty, and ties go to the earliest user."""

    diminishing: bool
    """Whether a user's worth is known never to rise as S grows."""

    def __init__(self, bids: PackedBids) -> None:
        self.amounts = bids.amounts
        self._tasks_of = cache(lambda user: bids[user].tasks)

    @abstractmethod
    def add(self, user: int) -> None: ...

    @abstractmethod
    def remove(self, user: int) -> None: ...

    @abstractmethod
    def worth(self, user: int) -> int:
        """What a user outside S would add: v_i(S)."""

    @abstractmethod
    def best(self, without: int | None = None) -> Leader | None:
        """The user outside S with the largest gain, if any gains."""

    def best_near(self, user: int, without: int) -> Leader | None:
        """Like `best`, among at least `user` and those whose entry would change its worth."""
        return self.best(without)

    @abstractmethod
    def trial(self) -> AbstractContextManager[None]:
        """A block whose additions to S are undone at its end."""

    def emptied(self) -> Self:
        """A twin whose S is empty. The two share what is slow to make."""
        twin = copy(self)
        twin._start()
        return twin

    @abstractmethod
    def _start(self) -> None:
        """Make afresh all that changes with S."""

    def worth_within(self, member: int) -> int:
        """What a member adds to the other members: v_i(S - i)."""
        self.remove(member)
        worth = self.worth(member)
        self.add(member)
        return worth


class RecomputedGains(Gains):
    """For any set function: nothing carries over from one S to the next."""

    diminishing = False

    def __init__(self, valuation: Valuation, bids: PackedBids) -> None:
        super().__init__(bids)
        self._valuation = valuation
        self._start()

    def _start(self) -> None:
        self._coverage = self._valuation.coverage()
        self._members: set[int] = set()

    def add(self, user: int) -> None:
        self._members.add(user)
        self._coverage.add(self._tasks_of(user))

    def remove(self, user: int) -> None:
        self._members.remove(user)
        self._coverage.remove(self._tasks_of(user))

    def worth(self, user: int) -> int:
        return self._coverage.gain(self._tasks_of(user))

    def best(self, without: int | None = None) -> Leader | None:
        leader, largest = None, 0
        for user, amount in enumerate(self.amounts):
            if user != without and user not in self._members:
                gain = self.worth(user) - amount
                if gain > largest:
                    leader, largest = (user, gain), gain
        return leader

    @contextmanager
    def trial(self) -> Iterator[None]:
        before = self._members.copy()
        yield
        for user in self._members - before:
            self.remove(user)
