"""The tasks that a campaign has bought, and so what more of them would be worth.

A win *stands* from the moment it is made. It stops standing for the tasks that it misses.
"""

from abc import ABC, abstractmethod
from typing import Any

from streamauction.mechanisms.valuation import Tasks, Valuation

FINE_DIGITS = 4
FINE: int = 10**FINE_DIGITS
"""The parts of a minor unit in which one task's price or forfeit is counted."""


class Purchases(ABC):
    tasks_delivered = 0
    """How many tasks have been delivered at least once."""

    @property
    @abstractmethod
    def value(self) -> int:
        """Of what was delivered, in minor units."""

    @abstractmethod
    def worth(self, tasks: Tasks, time_ms: int) -> int:
        """What these tasks would add to the wins that stand, in minor units, rounded down."""

    @abstractmethod
    def worths(self, tasks: Tasks, time_ms: int) -> list[int]:
        """What each would add by itself, in `FINE` units, rounded up."""

    @abstractmethod
    def reserve(self, tasks: Tasks, time_ms: int) -> None:
        """A win is made. Wins come in the order of their times."""

    @abstractmethod
    def settle(self, delivered: Tasks, missed: Tasks, won_ms: int) -> None:
        """A win is paid for, or lapses. Together, these are the tasks that it reserved."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any]: ...

    @abstractmethod
    def resume(self, state: dict[str, Any]) -> None: ...


class BoughtOnce(Purchases):
    """A task that is bought is worth nothing more."""

    def __init__(self, valuation: Valuation) -> None:
        self.standing = valuation.coverage()
        self.delivered = valuation.coverage()
        self.tasks_standing = 0

    @property
    def value(self) -> int:
        return self.delivered.total

    def worth(self, tasks: Tasks, time_ms: int) -> int:
        return self.standing.gain(tasks)

    def worths(self, tasks: Tasks, time_ms: int) -> list[int]:
        return [FINE * self.standing.gain((task,)) for task in tasks]

    def reserve(self, tasks: Tasks, time_ms: int) -> None:
        self.tasks_standing += _unheld(self.standing.holders, tasks)
        self.standing.add(tasks)

    def settle(self, delivered: Tasks, missed: Tasks, won_ms: int) -> None:
        if delivered:
            self.tasks_delivered += _unheld(self.delivered.holders, delivered)
            self.delivered.add(delivered)
        if missed:
            self.standing.remove(missed)
            self.tasks_standing -= _unheld(self.standing.holders, missed)

    def snapshot(self) -> dict[str, Any]:
        return {"standing": self.standing.holders, "delivered": self.delivered.holders}

    def resume(self, state: dict[str, Any]) -> None:
        self.standing.add_holders(state["standing"])
        self.delivered.add_holders(state["delivered"])
        self.tasks_standing = sum(map(bool, state["standing"]))
        self.tasks_delivered = sum(map(bool, state["delivered"]))


def _unheld(holders: list[int], tasks: Tasks) -> int:
    return [holders[task] for task in tasks].count(0)
