"""Gains kept up to date in arrays, so that covering a task costs only the users who offer it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamauction.mechanisms.gains import Gains, Leader, RecomputedGains
from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.valuation import CappedSums, Sums, Valuation

Amounts = NDArray[Any]
"""64-bit integers, or Python's own where those could overflow."""


def gains_for(valuation: Valuation, bids: PackedBids) -> Gains:
    if isinstance(valuation, Sums):
        return _SumGains(valuation.values, bids)
    if isinstance(valuation, CappedSums):
        return _CappedGains(valuation, bids)
    return RecomputedGains(valuation, bids)


class _SumGains(Gains):
    """A user's key is its gain, with its earliness in the low bits, so no two keys tie."""

    diminishing = True

    def __init__(self, values: list[int], bids: PackedBids) -> None:
        super().__init__(bids)
        self._values = values
        self._shift = len(bids).bit_length()
        self._last = (1 << self._shift) - 1

        tasks = np.frombuffer(bids.tasks, dtype=np.uintc)
        starts = np.frombuffer(bids.starts, dtype=np.int64)
        sizes = np.diff(starts)
        widest = int(sizes.max(initial=1))
        most = self._most = min(sum(values), max(values, default=0) * widest) + 1
        self._dtype = np.int64 if most << self._shift < 2**62 else object
        # A bid above every worth never gains. Lowering it to `most` keeps the keys in range.
        amounts = bids.amounts
        if max(amounts, default=0) > most:
            amounts = self.amounts = [min(amount, most) for amount in amounts]

        gains = -np.array(amounts, dtype=self._dtype)
        offering = sizes.nonzero()[0]
        task_values = np.array(values, dtype=self._dtype)
        if offering.size:
            gains[offering] += np.add.reduceat(task_values[tasks], starts[offering])
        self._shifted_values = task_values << self._shift
        self._first_keys: Amounts = (gains << self._shift) + (self._last - np.arange(len(bids)))

        # NumPy sorts 16-bit numbers by radix, in linear time.
        order = tasks.astype(np.min_scalar_type(len(values))).argsort(kind="stable")
        users = np.repeat(np.arange(len(bids)), sizes)[order]
        self._user_counts = np.bincount(tasks, minlength=len(values))
        bounds = [0, *self._user_counts.cumsum().tolist()]
        self._users_of = cache(lambda task: users[bounds[task] : bounds[task + 1]].tobytes())
        _SumGains._start(self)

    def _start(self) -> None:
        self._keys = self._first_keys.copy()
        self._holders = [0] * len(self._values)
        self._trial_users: list[int] = []

    def add(self, user: int) -> None:
        fresh = self._open_tasks(user)
        self._hold(user, 1)
        self._trial_users.append(user)
        self._revalue(fresh, -1)

    def remove(self, user: int) -> None:
        self._hold(user, -1)
        self._revalue(self._open_tasks(user), 1)

    def worth(self, user: int) -> int:
        return int(self._keys.item(user) >> self._shift) + self.amounts[user]

    def worth_within(self, member: int) -> int:
        holders, values = self._holders, self._values
        return sum([values[task] for task in self._tasks_of(member) if holders[task] == 1])

    def best(self, without: int | None = None) -> Leader | None:
        return self._best_among(slice(None), without)

    def best_near(self, user: int, without: int) -> Leader | None:
        tasks = self._open_tasks(user)
        return self._best_among(self._users_offering(tasks), without) if tasks else None

    @contextmanager
    def trial(self) -> Iterator[None]:
        keys = self._keys.copy()
        self._trial_users = []
        yield
        for user in self._trial_users:
            self._hold(user, -1)
        self._keys = keys

    def _best_among(self, users: slice | NDArray[np.intp], without: int | None) -> Leader | None:
        """Members need no care: they add nothing more, so they never gain."""
        keys = self._keys
        if not self.amounts:
            return None
        if without is not None:
            hidden = keys[without]
            keys[without] = 0
        among = keys[users]
        key = among.item(among.argmax())
        if without is not None:
            keys[without] = hidden
        gain = key >> self._shift
        return (self._last - (key & self._last), gain) if gain > 0 else None

    def _open_tasks(self, user: int) -> list[int]:
        holders = self._holders
        return [task for task in self._tasks_of(user) if not holders[task]]

    def _hold(self, user: int, change: int) -> None:
        holders = self._holders
        for task in self._tasks_of(user):
            holders[task] += change

    def _revalue(self, tasks: list[int], sign: int) -> None:
        """These tasks have just been opened (1) or covered (-1)."""
        if tasks:
            change = np.add if sign > 0 else np.subtract
            change.at(self._keys, self._users_offering(tasks), self._shifted_offers(tasks))

    def _shifted_offers(self, tasks: Sequence[int]) -> Amounts:
        """Each task's value, once for each user who offers it, in the keys' scale."""
        numbers = np.array(tasks, dtype=np.intp)
        offers: Amounts = self._shifted_values[numbers].repeat(self._user_counts[numbers])
        return offers

    def _users_offering(self, tasks: Sequence[int]) -> NDArray[np.intp]:
        # Joining bytes has a fraction of the overhead of `np.concatenate`.
        return np.frombuffer(b"".join(map(self._users_of, tasks)), dtype=np.intp)


class _CappedGains(_SumGains):
    """Within a group, a user is worth the less of its open tasks and the room under the cap."""

    def __init__(self, valuation: CappedSums, bids: PackedBids) -> None:
        super().__init__(valuation.values, bids)
        self._group_of = valuation.group_of
        self._caps = [group.cap for group in valuation.groups]
        self._group_users: list[NDArray[np.intp]] = []
        self._offered: list[Amounts] = []
        for group in valuation.groups:
            users = np.unique(self._users_offering(group.tasks))
            offered = self._offered_by(users, group.tasks)
            self._group_users.append(users)
            self._offered.append(offered)
            self._first_keys[users] -= (offered - self._within(offered, group.cap)) << self._shift
        self._start()

    def _start(self) -> None:
        super()._start()
        self._room = self._caps.copy()
        """Each cap less what is covered in its group. It may be negative."""
        self._open = self._offered.copy()
        """The value of the open tasks that each of a group's users offers there."""

    def worth_within(self, member: int) -> int:
        return Gains.worth_within(self, member)

    def best_near(self, user: int, without: int) -> Leader | None:
        return self.best(without)

    @contextmanager
    def trial(self) -> Iterator[None]:
        saved = self._room.copy(), self._open.copy()
        with super().trial():
            yield
        self._room, self._open = saved

    def _offered_by(self, users: NDArray[np.intp], tasks: Sequence[int]) -> Amounts:
        """How much of these tasks' value each of a group's users offers."""
        offered = np.zeros(len(users), dtype=self._dtype)
        places = users.searchsorted(self._users_offering(tasks))
        np.add.at(offered, places, self._shifted_offers(tasks) >> self._shift)
        return offered

    def _within(self, offered: Amounts, room: int) -> Amounts:
        limit = np.array(min(max(0, room), self._most), dtype=self._dtype)
        capped: Amounts = np.minimum(offered, limit)
        return capped

    def _revalue(self, tasks: list[int], sign: int) -> None:
        by_group: dict[int | None, list[int]] = {}
        for task in tasks:
            by_group.setdefault(self._group_of.get(task), []).append(task)
        for group, members in by_group.items():
            if group is None:
                super()._revalue(members, sign)
                continue
            users = self._group_users[group]
            before = self._within(self._open[group], self._room[group])
            # A new array, because a trial keeps the old one.
            offered = self._open[group] + sign * self._offered_by(users, members)
            self._open[group] = offered
            self._room[group] += sign * sum(self._values[task] for task in members)
            self._keys[users] += (self._within(offered, self._room[group]) - before) << self._shift
