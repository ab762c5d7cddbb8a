"""Values that refill: a reading at time t covers its task's stretch from t - refill to t."""

from bisect import bisect_left, bisect_right
from typing import Any

from streamauction.mechanisms.purchases import FINE, Purchases
from streamauction.mechanisms.valuation import Tasks

NEVER = -(2**62)
"""The time at which a task was last bought, if it never was."""


class Refilling(Purchases):
    """A reading counts at the time of its bid, and the value is that of delivered ones alone."""

    def __init__(self, values: list[int], refill_ms: int) -> None:
        self.values = values
        self.refill_ms = refill_ms
        self.last_bought_ms = [NEVER] * len(values)
        """By task, the time of the latest win that stands."""
        self.last_delivered_ms = [NEVER] * len(values)
        self._value_ms = 0
        """The value times `refill_ms`, which is exact."""
        self._awaited: dict[int, list[int]] = {}
        """By task, the times of the open awards."""
        self._delivered: dict[int, list[int]] = {}
        """For the same tasks, the delivered readings between which those may yet fall."""

    @property
    def value(self) -> int:
        return self._value_ms // self.refill_ms

    def worth(self, tasks: Tasks, time_ms: int) -> int:
        return sum(self._worths_ms(tasks, time_ms)) // self.refill_ms

    def worths(self, tasks: Tasks, time_ms: int) -> list[int]:
        return [-(-FINE * worth // self.refill_ms) for worth in self._worths_ms(tasks, time_ms)]

    def reserve(self, tasks: Tasks, time_ms: int) -> None:
        for task in tasks:
            self.last_bought_ms[task] = time_ms
            if task in self._awaited:
                self._awaited[task].append(time_ms)
            else:
                self._awaited[task] = [time_ms]
                self._delivered[task] = [self.last_delivered_ms[task]]

    def settle(self, delivered: Tasks, missed: Tasks, won_ms: int) -> None:
        for task in delivered:
            self._count_reading(task, won_ms)
        for task in delivered + missed:
            awaited, readings = self._awaited[task], self._delivered[task]
            del awaited[bisect_left(awaited, won_ms)]
            if awaited:
                del readings[: bisect_right(readings, awaited[0]) - 1]
                self.last_bought_ms[task] = max(awaited[-1], readings[-1])
            else:
                del self._awaited[task], self._delivered[task]
                self.last_bought_ms[task] = readings[-1]

    def snapshot(self) -> dict[str, Any]:
        return {
            "value_ms": str(self._value_ms),  # It may not fit in 64 bits.
            "last_delivered_ms": [None if t == NEVER else t for t in self.last_delivered_ms],
            "awaited": [[t, times, self._delivered[t]] for t, times in self._awaited.items()],
        }

    def resume(self, state: dict[str, Any]) -> None:
        self._value_ms = int(state["value_ms"])
        self.last_delivered_ms[:] = [NEVER if t is None else t for t in state["last_delivered_ms"]]
        self.last_bought_ms[:] = self.last_delivered_ms
        self.tasks_delivered = len(self.values) - self.last_delivered_ms.count(NEVER)
        for task, awaited, readings in state["awaited"]:
            self._awaited[task], self._delivered[task] = awaited, readings
            self.last_bought_ms[task] = max(awaited[-1], readings[-1])

    def _worths_ms(self, tasks: Tasks, time_ms: int) -> list[int]:
        values, last, refill = self.values, self.last_bought_ms, self.refill_ms
        return [
            values[task] * (age if (age := time_ms - last[task]) < refill else refill)
            for task in tasks
        ]

    def _count_reading(self, task: int, time_ms: int) -> None:
        readings, refill = self._delivered[task], self.refill_ms
        place = bisect_right(readings, time_ms)
        before = readings[place - 1]
        stretch = min(time_ms - before, refill)
        if place < len(readings):
            # A later reading was delivered first, and has claimed some of this stretch.
            after = readings[place]
            stretch += min(after - time_ms, refill) - min(after - before, refill)
        else:
            self.tasks_delivered += before == NEVER
            self.last_delivered_ms[task] = time_ms
        readings.insert(place, time_ms)
        self._value_ms += self.values[task] * stretch
