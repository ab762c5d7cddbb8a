"""ONLINE-SMART's reference set R: the winners T, and stand-ins (R - T) who are never paid."""

from collections import defaultdict
from collections.abc import Sequence
from heapq import heapify, heappop, heappush
from typing import cast

from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.valuation import CappedCoverage, CappedSums, Sums, Tasks, Valuation

Offer = tuple[int, int | None, int]
"""A newcomer's price for joining R, its best price for a swap, and whom that swap displaces."""


def reference_for(valuation: Valuation, stand_ins: dict[int, Bid]) -> "Reference":
    """`stand_ins` are keyed and ordered by arrival."""
    if isinstance(valuation, Sums):
        return _SumReference(valuation, stand_ins)
    if isinstance(valuation, CappedSums):
        return _CappedReference(valuation, stand_ins)
    return Reference(valuation, stand_ins)


class Reference:
    """The rule for any set function, which must try every stand-in."""

    unsettled = True
    """Whether a stand-in can be due to be dropped even though no winner has come."""

    def __init__(self, valuation: Valuation, stand_ins: dict[int, Bid]) -> None:
        self.size = len(stand_ins)
        self.stand_ins = stand_ins
        self._coverage = valuation.coverage()
        for bid in stand_ins.values():
            self._coverage.add(bid.tasks)

    def offer(self, tasks: Tasks) -> Offer:
        coverage, total = self._coverage, self._coverage.total
        swap, displaced = None, -1
        for user, bid in self.stand_ins.items():
            coverage.remove(bid.tasks)
            price = coverage.total + coverage.gain(tasks) - total + bid.amount
            coverage.add(bid.tasks)
            if swap is None or price > swap:
                swap, displaced = price, user
        return coverage.gain(tasks), swap, displaced

    def gain(self, tasks: Tasks) -> int:
        return self._coverage.gain(tasks)

    def gains_alone(self, tasks: Tasks, without: int | None) -> list[int]:
        """What each task would add by itself, were that stand-in gone."""
        coverage = self._coverage
        gone = () if without is None else self.stand_ins[without].tasks
        coverage.remove(gone)
        gains = [coverage.gain((task,)) for task in tasks]
        coverage.add(gone)
        return gains

    def admit(self, tasks: Tasks) -> None:
        """Add a winner."""
        self.size += 1
        self._coverage.add(tasks)
        self._moved(tasks, None, 1)

    def admit_all(self, holders: Sequence[int], winners: int) -> None:
        """Add many winners at once, given how many of them hold each task."""
        self.size += winners
        self._coverage.add_holders(holders)

    def withdraw(self, tasks: Tasks, *, whole: bool) -> None:
        """Take back tasks that a winner missed and, if those are all of them, the winner."""
        self.size -= whole
        self._coverage.remove(tasks)
        self._moved(tasks, None, -1)

    def release(self, stand_in: int) -> Bid:
        self.size -= 1
        bid = self.stand_ins.pop(stand_in)
        self._coverage.remove(bid.tasks)
        self._moved(bid.tasks, stand_in, -1)
        return bid

    def reinstate(self, stand_ins: dict[int, Bid]) -> None:
        self.size += len(stand_ins)
        self.stand_ins = dict(sorted((self.stand_ins | stand_ins).items()))
        for user, bid in stand_ins.items():
            self._coverage.add(bid.tasks)
            self._moved(bid.tasks, user, 1)

    def drop_unprofitable(self) -> dict[int, Bid]:
        """Release, in arrival order, each stand-in who adds no more than its bid."""
        return {user: self.release(user) for user in self._suspects() if self._surplus(user) <= 0}

    def _moved(self, tasks: Tasks, stand_in: int | None, change: int) -> None:
        """A stand-in, or else a winner, has come (1) or gone (-1) with these tasks."""

    def _suspects(self) -> list[int]:
        return list(self.stand_ins)

    def _surplus(self, stand_in: int) -> int:
        """v_j(R - j) - b_j."""
        tasks, amount = self.stand_ins[stand_in]
        total = self._coverage.total
        self._coverage.remove(tasks)
        surplus = total - self._coverage.total - amount
        self._coverage.add(tasks)
        return surplus


class _SumReference(Reference):
    """A swap's price is the price to join, plus what is taken over, less the stand-in's surplus.

    So of the stand-ins that a newcomer does not touch, only the one of least surplus matters.
    """

    unsettled = False

    def __init__(self, valuation: Sums | CappedSums, stand_ins: dict[int, Bid]) -> None:
        super().__init__(valuation, stand_ins)
        self._values = valuation.values
        self._holder_sums = [0] * valuation.task_count
        """The sum of the stand-ins who hold each task, which names the last one left."""
        self._sole_holder: list[int | None] = [None] * valuation.task_count
        self._won = [0] * valuation.task_count
        """How many winners hold each task."""
        self._alone = defaultdict[int, int](int)
        """The value of the tasks that nobody else in R holds."""
        self._changed = set(stand_ins)
        self._surpluses: dict[int, int] = {}
        self._by_surplus: list[tuple[int, int]] = []
        for user, bid in stand_ins.items():
            for task in bid.tasks:
                self._holder_sums[task] += user
        for bid in stand_ins.values():
            self._find_sole_holders(bid.tasks)

    def offer(self, tasks: Tasks) -> Offer:
        if not self.stand_ins:
            return self._coverage.gain(tasks), None, -1
        if self._changed:
            self._rank_changed()
        add, taken_over = self._take_over(tasks)
        least, displaced = self._by_surplus[0]
        surpluses = self._surpluses
        for user, value in taken_over.items():
            loss = surpluses[user] - value
            if loss < least or (loss == least and user < displaced):
                least, displaced = loss, user
        return add, add - least, displaced

    def admit_all(self, holders: Sequence[int], winners: int) -> None:
        super().admit_all(holders, winners)
        self._won = list(holders)
        self._find_sole_holders(tuple(task for task, count in enumerate(holders) if count))

    def _moved(self, tasks: Tasks, stand_in: int | None, change: int) -> None:
        if stand_in is None:
            for task in tasks:
                self._won[task] += change
        else:
            for task in tasks:
                self._holder_sums[task] += change * stand_in
            self._changed.add(stand_in)
        self._find_sole_holders(tasks)

    def _suspects(self) -> list[int]:
        # A release only raises the others' surplus, so no new suspect appears on the way.
        return sorted(user for user in self._changed if user in self.stand_ins)

    def _surplus(self, stand_in: int) -> int:
        return self._alone[stand_in] - self.stand_ins[stand_in].amount

    def _take_over(self, tasks: Tasks) -> tuple[int, dict[int, int]]:
        """What these tasks add to R, and how much more they add without each touched stand-in."""
        values, sole_holder, holders = self._values, self._sole_holder, self._coverage.holders
        add = 0
        taken_over: dict[int, int] = {}
        for task in tasks:
            user = sole_holder[task]
            if user is None:
                if not holders[task]:
                    add += values[task]
            elif user in taken_over:
                taken_over[user] += values[task]
            else:
                taken_over[user] = values[task]
        return add, taken_over

    def _find_sole_holders(self, tasks: Tasks) -> None:
        holders = self._coverage.holders
        for task in tasks:
            before = self._sole_holder[task]
            after = self._holder_sums[task] if holders[task] == 1 and not self._won[task] else None
            if after != before:
                self._sole_holder[task] = after
                if before is not None:
                    self._credit(before, task, -self._values[task])
                if after is not None:
                    self._credit(after, task, self._values[task])

    def _credit(self, stand_in: int, task: int, value: int) -> None:
        self._alone[stand_in] += value
        self._changed.add(stand_in)

    def _rank_changed(self) -> None:
        """Bring the heap's top up to date. Stale entries below it wait until they surface."""
        surpluses, heap = self._surpluses, self._by_surplus
        for user in self._changed:
            if user in self.stand_ins:
                surpluses[user] = self._surplus(user)
                heappush(heap, (surpluses[user], user))
            else:
                surpluses.pop(user, None)
        self._changed = set()
        if len(heap) > 2 * len(surpluses):
            heap[:] = [(surplus, user) for user, surplus in surpluses.items()]
            heapify(heap)
        while surpluses.get(heap[0][1]) != heap[0][0]:
            heappop(heap)


class _CappedReference(_SumReference):
    """Under a cap, users also touch by sharing a group, as one who leaves makes room."""

    def __init__(self, valuation: CappedSums, stand_ins: dict[int, Bid]) -> None:
        self._groups = valuation.groups
        self._group_of = valuation.group_of
        self._alone_in: dict[int, dict[int, int]] = defaultdict(dict)
        """By group and stand-in, what `_alone` holds for tasks outside the groups."""
        super().__init__(valuation, stand_ins)
        self._filled = cast(CappedCoverage, self._coverage).filled

    def _room(self, group: int, freed: int) -> int:
        return max(0, self._groups[group].cap - self._filled[group] + freed)

    def _groups_in(self, tasks: Tasks) -> set[int]:
        return {self._group_of[task] for task in tasks if task in self._group_of}

    def _surplus(self, stand_in: int) -> int:
        return super()._surplus(stand_in) + sum(
            self._room(group, self._alone_in[group].get(stand_in, 0)) - self._room(group, 0)
            for group in self._groups_in(self.stand_ins[stand_in].tasks)
        )

    def _take_over(self, tasks: Tasks) -> tuple[int, dict[int, int]]:
        by_group: dict[int | None, list[int]] = defaultdict(list)
        for task in tasks:
            by_group[self._group_of.get(task)].append(task)
        add, taken_over = super()._take_over(tuple(by_group[None]))
        for group, members in by_group.items():
            if group is None:
                continue
            fresh, shared = super()._take_over(tuple(members))
            added = min(fresh, self._room(group, 0))
            add += added
            alone = self._alone_in[group]
            for user in alone if fresh > added else shared:
                more = min(fresh + shared.get(user, 0), self._room(group, alone.get(user, 0)))
                taken_over[user] = taken_over.get(user, 0) + more - added
        return add, taken_over

    def _moved(self, tasks: Tasks, stand_in: int | None, change: int) -> None:
        super()._moved(tasks, stand_in, change)
        for group in self._groups_in(tasks):
            self._changed.update(self._alone_in[group])

    def _credit(self, stand_in: int, task: int, value: int) -> None:
        if task not in self._group_of:
            super()._credit(stand_in, task, value)
            return
        alone = self._alone_in[self._group_of[task]]
        if total := alone.pop(stand_in, 0) + value:
            alone[stand_in] = total
        self._changed.add(stand_in)
