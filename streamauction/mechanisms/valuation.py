"""What a set of tasks is worth. Tasks are numbered from 0, and money is in minor units."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter

Tasks = tuple[int, ...]
"""Distinct task numbers, in rising order."""


class Coverage(ABC):
    """The tasks that a changing set of users S covers, and their value v(S)."""

    def __init__(self, task_count: int) -> None:
        self.holders = [0] * task_count
        """How many users in S offer each task."""
        self.total = 0

    @abstractmethod
    def gain(self, tasks: Tasks) -> int:
        """What a user outside S would add: v_i(S)."""

    def add(self, tasks: Tasks) -> None:
        self.total += self.gain(tasks)
        self._hold(tasks, 1)

    def remove(self, tasks: Tasks) -> None:
        self._hold(tasks, -1)
        self.total -= self.gain(tasks)

    def add_holders(self, holders: Sequence[int]) -> None:
        """Add many users at once, given how many of them offer each task."""
        self.add(tuple(task for task, count in enumerate(holders) if count))
        for task, count in enumerate(holders):
            if count:
                self.holders[task] += count - 1

    def _hold(self, tasks: Tasks, change: int) -> None:
        holders = self.holders
        for task in tasks:
            holders[task] += change


class Valuation(ABC):
    """A set function on tasks. The empty set is worth nothing."""

    task_count: int

    @abstractmethod
    def value(self, tasks: Tasks) -> int: ...

    @abstractmethod
    def coverage(self) -> Coverage:
        """A coverage of no users."""


class Sums(Valuation):
    """Each task has a value of its own."""

    def __init__(self, values: Sequence[int]) -> None:
        self.values = list(values)
        self.task_count = len(self.values)

    def value(self, tasks: Tasks) -> int:
        return _sum_at(self.values, tasks)

    def coverage(self) -> Coverage:
        return _SumCoverage(self.values)


def _sum_at(values: list[int], tasks: Tasks) -> int:
    if len(tasks) < 2:
        return values[tasks[0]] if tasks else 0
    total: int = sum(itemgetter(*tasks)(values))
    return total


class _SumCoverage(Coverage):
    def __init__(self, values: list[int]) -> None:
        super().__init__(len(values))
        self._values = values
        self._open_values = values.copy()

    def gain(self, tasks: Tasks) -> int:
        return _sum_at(self._open_values, tasks)

    def _hold(self, tasks: Tasks, change: int) -> None:
        holders, open_values, values = self.holders, self._open_values, self._values
        for task in tasks:
            holders[task] += change
            open_values[task] = 0 if holders[task] else values[task]


@dataclass(frozen=True)
class Group:
    tasks: Tasks
    cap: int


class CappedSums(Valuation):
    """Sums, except that each of some disjoint groups of tasks is worth at most its cap."""

    def __init__(self, values: Sequence[int], groups: Sequence[Group]) -> None:
        self.values = list(values)
        self.task_count = len(self.values)
        self.groups = list(groups)
        self.group_of = {task: n for n, group in enumerate(groups) for task in group.tasks}

    def value(self, tasks: Tasks) -> int:
        return self.added_value(tasks, {})

    def added_value(self, fresh: Sequence[int], filled: dict[int, int]) -> int:
        """What uncovered tasks add, given the uncapped sum already covered in each group."""
        added = 0
        by_group: dict[int, int] = {}
        for task in fresh:
            group = self.group_of.get(task)
            if group is None:
                added += self.values[task]
            else:
                by_group[group] = by_group.get(group, 0) + self.values[task]
        for group, amount in by_group.items():
            added += max(0, min(amount, self.groups[group].cap - filled.get(group, 0)))
        return added

    def coverage(self) -> Coverage:
        return CappedCoverage(self)


def sums_of(values: Sequence[int], groups: Sequence[Group] | None) -> Sums | CappedSums:
    return CappedSums(values, groups) if groups else Sums(values)


class CappedCoverage(Coverage):
    def __init__(self, valuation: CappedSums) -> None:
        super().__init__(valuation.task_count)
        self._valuation = valuation
        self.filled = dict.fromkeys(range(len(valuation.groups)), 0)
        """The uncapped sum that is covered in each group."""

    def gain(self, tasks: Tasks) -> int:
        holders = self.holders
        return self._valuation.added_value([t for t in tasks if not holders[t]], self.filled)

    def _hold(self, tasks: Tasks, change: int) -> None:
        for task in tasks:
            before = self.holders[task]
            self.holders[task] += change
            group = self._valuation.group_of.get(task)
            if group is not None and not (before and self.holders[task]):
                self.filled[group] += change * self._valuation.values[task]


class SetFunction(Valuation):
    """Any function of the covered tasks. Nothing is assumed of it, so nothing is cached."""

    def __init__(self, task_count: int, function: Callable[[frozenset[int]], int]) -> None:
        self.task_count = task_count
        self._function = function

    def value(self, tasks: Tasks) -> int:
        return self._function(frozenset(tasks))

    def coverage(self) -> Coverage:
        return _FunctionCoverage(self.task_count, self._function)


class _FunctionCoverage(Coverage):
    def __init__(self, task_count: int, function: Callable[[frozenset[int]], int]) -> None:
        super().__init__(task_count)
        self._function = function
        self._covered: frozenset[int] = frozenset()

    def gain(self, tasks: Tasks) -> int:
        return self._function(self._covered.union(tasks)) - self._function(self._covered)

    def _hold(self, tasks: Tasks, change: int) -> None:
        super()._hold(tasks, change)
        self._covered = frozenset(t for t in self._covered.union(tasks) if self.holders[t])
