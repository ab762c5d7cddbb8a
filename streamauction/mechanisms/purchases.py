"""The tasks that a campaign has bought, and so what more of them would be worth.

A win *stands* from the moment it is made. It stops standing for the tasks that it misses.
"""

from abc import ABC, abstractmethod
from bisect import bisect_left, bisect_right
from collections.abc import Mapping
from typing import Any, NamedTuple

from streamauction.mechanisms.valuation import CappedSums, Sums, Tasks, Valuation

FINE_DIGITS = 4
FINE: int = 10**FINE_DIGITS
"""The parts of a minor unit in which one task's price or forfeit is counted."""


NEVER = -(2**62)
"""The time at which a task was last bought, if it never was."""
_WHEN_DELIVERED = 2**62
"""The same under edition 2, while an open award has the task."""


class Settlement(NamedTuple):
    """How a win ended. Together, `delivered` and `missed` are the tasks that it reserved."""

    delivered: Tasks
    missed: Tasks
    won_ms: int
    ended_ms: int
    former_values: Mapping[int, int] = {}
    """What its tasks were worth when it was made, for those that have been revalued since."""


class Purchases(ABC):
    values: list[int]
    """Each task's own value. It is empty under a set function."""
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
    def worth_if_free(self, tasks: Tasks, time_ms: int) -> int:
        """What they would add to the deliveries alone, as if there were no open award."""

    @abstractmethod
    def was_delivered(self, task: int) -> bool: ...

    @abstractmethod
    def reserve(self, tasks: Tasks, time_ms: int) -> None:
        """A win is made. Wins come in the order of their times."""

    @abstractmethod
    def settle(self, end: Settlement) -> None:
        """A win is paid for, or lapses."""

    @abstractmethod
    def revalue(self, valuation: Sums | CappedSums) -> None:
        """Go on with new values, and perhaps more tasks. What was delivered keeps its value."""

    def set_back(self, now_ms: int) -> None:  # noqa: B027
        """Take whatever happened later to have happened now."""

    @abstractmethod
    def snapshot(self) -> dict[str, Any]: ...

    @abstractmethod
    def resume(self, state: dict[str, Any]) -> None: ...


class BoughtOnce(Purchases):
    """A task that is bought is worth nothing more."""

    def __init__(self, valuation: Valuation) -> None:
        self.values = list(valuation.values) if isinstance(valuation, Sums | CappedSums) else []
        self.standing = valuation.coverage()
        self.delivered = valuation.coverage()
        self.tasks_standing = 0
        self._revalued = 0
        """What the deliveries were worth at their awards, beyond what they would be now."""

    @property
    def value(self) -> int:
        return self.delivered.total + self._revalued

    def worth(self, tasks: Tasks, time_ms: int) -> int:
        return self.standing.gain(tasks)

    def worths(self, tasks: Tasks, time_ms: int) -> list[int]:
        return [FINE * self.standing.gain((task,)) for task in tasks]

    def worth_if_free(self, tasks: Tasks, time_ms: int) -> int:
        return self.delivered.gain(tasks)

    def was_delivered(self, task: int) -> bool:
        return self.delivered.holders[task] > 0

    def reserve(self, tasks: Tasks, time_ms: int) -> None:
        self.tasks_standing += _unheld(self.standing.holders, tasks)
        self.standing.add(tasks)

    def settle(self, end: Settlement) -> None:
        delivered, missed, former = end.delivered, end.missed, end.former_values
        if former:
            fresh = (task for task in delivered if task in former and not self.was_delivered(task))
            self._revalued += sum(former[task] - self.values[task] for task in fresh)
        if delivered:
            self.tasks_delivered += _unheld(self.delivered.holders, delivered)
            self.delivered.add(delivered)
        if missed:
            self.standing.remove(missed)
            self.tasks_standing -= _unheld(self.standing.holders, missed)

    def revalue(self, valuation: Sums | CappedSums) -> None:
        value, state = self.value, self.snapshot()
        self.values[:] = valuation.values
        self.standing, self.delivered = valuation.coverage(), valuation.coverage()
        self.resume(state)
        self._revalued = value - self.delivered.total

    def snapshot(self) -> dict[str, Any]:
        holders = {"standing": self.standing.holders, "delivered": self.delivered.holders}
        return holders | ({"revalued": self._revalued} if self._revalued else {})

    def resume(self, state: dict[str, Any]) -> None:
        self._revalued = state.get("revalued", 0)
        self.standing.add_holders(state["standing"])
        self.delivered.add_holders(state["delivered"])
        self.tasks_standing = sum(map(bool, state["standing"]))
        self.tasks_delivered = sum(map(bool, state["delivered"]))


def _unheld(holders: list[int], tasks: Tasks) -> int:
    return [holders[task] for task in tasks].count(0)


class Refilling(Purchases):
    """A reading at time t covers its task's stretch from t - refill to t.

    The value is that of the delivered readings alone. The editions differ in when one counts.
    """

    def __init__(self, values: list[int], refill_ms: int) -> None:
        self.values = list(values)
        self.refill_ms = refill_ms
        self.last_bought_ms = [NEVER] * len(values)
        """By task, the time from which it refills, going by the wins that stand."""
        self.last_delivered_ms = [NEVER] * len(values)
        self._value_ms = 0
        """The value times `refill_ms`, which is exact."""

    @property
    def value(self) -> int:
        return self._value_ms // self.refill_ms

    def worth(self, tasks: Tasks, time_ms: int) -> int:
        return sum(self._worths_ms(tasks, time_ms, self.last_bought_ms)) // self.refill_ms

    def worths(self, tasks: Tasks, time_ms: int) -> list[int]:
        worths_ms = self._worths_ms(tasks, time_ms, self.last_bought_ms)
        return [-(-FINE * worth // self.refill_ms) for worth in worths_ms]

    def worth_if_free(self, tasks: Tasks, time_ms: int) -> int:
        return sum(self._worths_ms(tasks, time_ms, self.last_delivered_ms)) // self.refill_ms

    def was_delivered(self, task: int) -> bool:
        return self.last_delivered_ms[task] != NEVER

    def revalue(self, valuation: Sums | CappedSums) -> None:
        added = [NEVER] * (valuation.task_count - len(self.values))
        self.last_bought_ms += added
        self.last_delivered_ms += added
        self.values[:] = valuation.values

    def set_back(self, now_ms: int) -> None:
        self.last_delivered_ms[:] = no_later_than(now_ms, self.last_delivered_ms)
        self.last_bought_ms[:] = no_later_than(now_ms, self.last_bought_ms)

    def snapshot(self) -> dict[str, Any]:
        return {
            "value_ms": str(self._value_ms),  # It may not fit in 64 bits.
            "last_delivered_ms": [None if t == NEVER else t for t in self.last_delivered_ms],
        }

    def resume(self, state: dict[str, Any]) -> None:
        self._value_ms = int(state["value_ms"])
        self.last_delivered_ms[:] = [NEVER if t is None else t for t in state["last_delivered_ms"]]
        self.last_bought_ms[:] = self.last_delivered_ms
        self.tasks_delivered = len(self.values) - self.last_delivered_ms.count(NEVER)

    def _worths_ms(self, tasks: Tasks, time_ms: int, since_ms: list[int]) -> list[int]:
        values, refill = self.values, self.refill_ms
        return [
            values[task] * (age if age < refill else refill)
            if (age := time_ms - since_ms[task]) > 0
            else 0
            for task in tasks
        ]


class RefillingFromDelivery(Refilling):
    """Edition 2: a reading counts when it is delivered, and until then its task is worth nothing.

    So each stretch of a task is sold once, and one visit cannot deliver two awards that pay for it.
    """

    def __init__(self, values: list[int], refill_ms: int) -> None:
        super().__init__(values, refill_ms)
        self._awards: dict[int, int] = {}
        """By task, how many open awards have it."""

    def reserve(self, tasks: Tasks, time_ms: int) -> None:
        awards, bought = self._awards, self.last_bought_ms
        for task in tasks:
            awards[task] = awards.get(task, 0) + 1
            bought[task] = _WHEN_DELIVERED

    def settle(self, end: Settlement) -> None:
        values, former, read = self.values, end.former_values, self.last_delivered_ms
        now, refill, awards = end.ended_ms, self.refill_ms, self._awards
        for task in end.delivered:
            value = former[task] if task in former else values[task]
            self._value_ms += value * (age if (age := now - read[task]) < refill else refill)
            self.tasks_delivered += read[task] == NEVER
            read[task] = now
        for task in end.delivered + end.missed:
            if (count := awards.pop(task)) > 1:
                awards[task] = count - 1
            else:
                self.last_bought_ms[task] = read[task]

    def set_back(self, now_ms: int) -> None:
        super().set_back(now_ms)
        self._mark_the_awaited()

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | {"awards": sorted(self._awards.items())}

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        self._awards = dict(state["awards"])
        self._mark_the_awaited()

    def _mark_the_awaited(self) -> None:
        for task in self._awards:
            self.last_bought_ms[task] = _WHEN_DELIVERED


class RefillingFromBid(Refilling):
    """Edition 1: a reading counts at the time of its bid, however late it is delivered."""

    def __init__(self, values: list[int], refill_ms: int) -> None:
        super().__init__(values, refill_ms)
        self._awaited: dict[int, list[int]] = {}
        """By task, the times of the open awards."""
        self._delivered: dict[int, list[int]] = {}
        """For the same tasks, the delivered readings between which those may yet fall."""
        self._booked_at: dict[int, list[int]] = {}
        """For those of them that were revalued meanwhile, the value of each of these readings."""

    def reserve(self, tasks: Tasks, time_ms: int) -> None:
        for task in tasks:
            self.last_bought_ms[task] = time_ms
            if task in self._awaited:
                self._awaited[task].append(time_ms)
            else:
                self._awaited[task] = [time_ms]
                self._delivered[task] = [self.last_delivered_ms[task]]

    def settle(self, end: Settlement) -> None:
        won_ms, former, booked_at = end.won_ms, end.former_values, self._booked_at
        for task in end.delivered:
            self._count_reading(task, won_ms, former[task] if task in former else self.values[task])
        for task in end.delivered + end.missed:
            awaited, readings = self._awaited[task], self._delivered[task]
            del awaited[bisect_left(awaited, won_ms)]
            if awaited:
                del readings[: bisect_right(readings, awaited[0]) - 1]
                self.last_bought_ms[task] = max(awaited[-1], readings[-1])
                if task in booked_at:
                    del booked_at[task][: -len(readings)]
            else:
                del self._awaited[task], self._delivered[task]
                self.last_bought_ms[task] = readings[-1]
                if task in booked_at:
                    del booked_at[task]

    def revalue(self, valuation: Sums | CappedSums) -> None:
        for task, readings in self._delivered.items():
            if valuation.values[task] != self.values[task]:
                self._booked_at.setdefault(task, [self.values[task]] * len(readings))
        super().revalue(valuation)

    def set_back(self, now_ms: int) -> None:
        super().set_back(now_ms)
        for times in (*self._awaited.values(), *self._delivered.values()):
            times[:] = no_later_than(now_ms, times)

    def snapshot(self) -> dict[str, Any]:
        awaited = [[task, times, self._delivered[task]] for task, times in self._awaited.items()]
        revalued = {"booked_at": sorted(self._booked_at.items())} if self._booked_at else {}
        return super().snapshot() | {"awaited": awaited} | revalued

    def resume(self, state: dict[str, Any]) -> None:
        super().resume(state)
        self._booked_at = dict(state.get("booked_at", ()))
        for task, awaited, readings in state["awaited"]:
            self._awaited[task], self._delivered[task] = awaited, readings
            self.last_bought_ms[task] = max(awaited[-1], readings[-1])

    def _count_reading(self, task: int, time_ms: int, value: int) -> None:
        readings, refill = self._delivered[task], self.refill_ms
        place, booked_at = bisect_right(readings, time_ms), self._booked_at.get(task)
        before = readings[place - 1]
        self._value_ms += value * min(time_ms - before, refill)
        if place < len(readings):
            # A later reading was delivered first, and has claimed some of this stretch.
            after = readings[place]
            claimed = min(after - before, refill) - min(after - time_ms, refill)
            self._value_ms -= (booked_at[place] if booked_at else value) * claimed
        else:
            self.tasks_delivered += before == NEVER
            self.last_delivered_ms[task] = time_ms
        readings.insert(place, time_ms)
        if booked_at:
            booked_at.insert(place, value)


def no_later_than(now_ms: int, times_ms: list[int]) -> list[int]:
    return [min(time_ms, now_ms) for time_ms in times_ms]
