"""A campaign in the mechanisms' terms: numbered tasks and whole minor units.

The journal stores a task by its number, so the table of tasks only grows. Those of the opening are
numbered in the order of their names, and later ones follow as they come. A retired one stays in it.
"""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from dataclasses import replace
from decimal import Decimal
from functools import cached_property, lru_cache
from hashlib import blake2b
from operator import itemgetter
from typing import Self, cast

from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Terms
from streamauction.mechanisms.valuation import (
    CappedSums,
    Group,
    SetFunction,
    Sums,
    Tasks,
    Valuation,
    sums_of,
)
from streamauction.messages.arrival import GatewayMessage
from streamauction.messages.bulk import in_order
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import duration_ms
from streamauction.messages.limits import AMOUNT_MINOR_MAX, ARRIVAL_TASKS_MAX, CAMPAIGN_TASKS_MAX
from streamauction.messages.money import from_minor, read_amount, to_minor
from streamauction.messages.plain_bids import AnyBid
from streamauction.places.cells import common_resolution, route_cells

ValueFunction = Callable[[frozenset[str]], Decimal | int | str]
TaskChanges = dict[str, int | None]
"""Each task's new value, or None where it is retired. New tasks are numbered in this order."""

_minor_units_of = lru_cache(4096)(to_minor)  # Bids name the same few amounts again and again.


class Market:
    def __init__(self, campaign: Campaign, value: ValueFunction | None = None) -> None:
        if value and (campaign.refill or MECHANISMS[campaign.mechanism].prices_tasks):
            raise RefusedError("malformed", "value: refill and tariff need each task's own value")
        self.decimals = campaign.minor_digits
        self.task_names = in_order(campaign.tasks)
        """A task's number is its place here."""
        self.retired: dict[str, int] = {}
        self.task_changes: TaskChanges = {}
        """All since the opening."""
        self._numbers = {name: number for number, name in enumerate(self.task_names)}
        """Of those that are wanted."""
        self.terms = Terms(
            valuation=self._function_of(value) if value else self._sums_of(campaign),
            expected_arrivals=campaign.expected_arrivals,
            observe=campaign.observe,
            timed_observation=campaign.observe_until is not None,
            on_delivery=campaign.deliver_within is not None,
            refill_ms=None if campaign.refill is None else duration_ms(campaign.refill),
        )

    @cached_property
    def resolution(self) -> int | None:
        return common_resolution(self.task_names)

    @cached_property
    def wanted_names(self) -> list[str]:
        """Those that are not retired, sorted."""
        return in_order(self._numbers) if self.task_changes else self.task_names

    @cached_property
    def wanted(self) -> Tasks:
        """The numbers of those same tasks, in that same order."""
        return tuple([self._numbers[name] for name in self.wanted_names])

    @property
    def wanted_count(self) -> int:
        return len(self._numbers)

    def numbered(self, names: Iterable[str]) -> Tasks:
        """The tasks that the campaign wants among these."""
        return self.numbered_in_order(in_order(set(names)))

    def numbered_in_order(self, names: list[str]) -> Tasks:
        """The same, for names that are already distinct and sorted."""
        if self.task_changes:
            return tuple(sorted([self._numbers[name] for name in names if name in self._numbers]))
        if len(names) > 1:
            try:
                return cast(Tasks, itemgetter(*names)(self._numbers))
            except KeyError:
                pass
        return tuple([self._numbers[name] for name in names if name in self._numbers])

    def delivered(self, names: list[str]) -> Tasks:
        """With the retired tasks, as an open award may still promise them."""
        tasks = self.numbered_in_order(names)
        retired = self.retired and [self.retired[name] for name in names if name in self.retired]
        return tuple(sorted([*tasks, *retired])) if retired else tasks

    def changes_to(
        self, tasks: Mapping[str, Decimal | None], resolution: int | None
    ) -> TaskChanges:
        """Those of an amendment's tasks that differ. It refuses what no campaign could hold."""
        values, changes = self._values, TaskChanges()
        total, count, table_size = sum(values), self.wanted_count, len(values)
        for name in in_order(tasks):
            amount, number = tasks[name], self._numbers.get(name)
            value = None if amount is None else _minor_units_of(amount, self.decimals)
            before = None if number is None else values[number]
            if value is not None and from_minor(value, self.decimals) != amount:
                raise _bad_task(name, f"{amount} has more than {self.decimals} decimals; round it")
            if value == before:
                continue
            if number in getattr(self.terms.valuation, "group_of", ()):
                raise _bad_task(name, "is in a group, and so cannot be changed")
            if number is None and name not in self.retired:
                table_size += 1
                if resolution is not None and common_resolution([name]) != resolution:
                    raise _bad_task(name, f"must be an H3 cell of resolution {resolution}")
            changes[name] = value
            total += (value or 0) - (before or 0)
            count += (before is None) - (value is None)
        if count == 0:
            raise RefusedError("malformed", "tasks: none would be left; close the campaign instead")
        if table_size > CAMPAIGN_TASKS_MAX:
            cause = f"tasks: with the retired ones, there would be over {CAMPAIGN_TASKS_MAX:,}"
            raise RefusedError("too_large", cause)
        if total > AMOUNT_MINOR_MAX:
            raise RefusedError("malformed", "tasks: the values total more than 10^15 minor units")
        return changes

    def changed(self, changes: TaskChanges) -> Self:
        """A copy, as many plays of one trace share a market. A retired task is worth nothing."""
        if not changes:
            return self
        names, values = self.task_names.copy(), self._values.copy()
        numbers, retired = self._numbers.copy(), self.retired.copy()
        for name, value in changes.items():
            number = numbers.pop(name, retired.pop(name, len(names)))
            if number == len(names):
                names.append(name)
                values.append(0)
            (retired if value is None else numbers)[name], values[number] = number, value or 0
        groups = getattr(self.terms.valuation, "groups", None)
        market = copy(self)
        for cached in ("wanted_names", "wanted"):
            vars(market).pop(cached, None)
        market.task_names, market._numbers, market.retired = names, numbers, retired
        market.task_changes = self.task_changes | changes
        valuation = sums_of(values, groups)
        market.terms = replace(self.terms, valuation=valuation)
        return market

    @property
    def _values(self) -> list[int]:
        if not isinstance(self.terms.valuation, Sums | CappedSums):
            raise RefusedError("not_allowed", "tasks: a value function's tasks cannot be changed")
        return self.terms.valuation.values

    def _sums_of(self, campaign: Campaign) -> Valuation:
        values = [to_minor(campaign.tasks[name], self.decimals) for name in self.task_names]
        groups = [
            Group(self.numbered(group.tasks), to_minor(group.cap, self.decimals))
            for _, group in sorted(campaign.groups.items())
        ]
        return sums_of(values, groups)

    def _function_of(self, value: ValueFunction) -> Valuation:
        def in_minor_units(tasks: frozenset[int]) -> int:
            if not tasks:
                return 0
            names = frozenset(self.task_names[task] for task in tasks)
            return to_minor(read_amount(value(names)), self.decimals)

        return SetFunction(len(self.task_names), in_minor_units)


def in_amounts(changes: TaskChanges, decimals: int) -> dict[str, Decimal | None]:
    return {name: None if v is None else from_minor(v, decimals) for name, v in changes.items()}


def _bad_task(name: str, cause: str) -> RefusedError:
    return RefusedError("malformed", f"tasks.{name[:64]}: {cause}")


def amount_of(arrival: AnyBid, decimals: int) -> int:
    amount = _minor_units_of(arrival.bid, decimals)
    if amount > AMOUNT_MINOR_MAX:
        raise RefusedError("malformed", "bid: is larger than 10^15 minor units")
    return amount


def task_names_of(message: GatewayMessage | AnyBid, resolution: int | None) -> list[str]:
    """Distinct and sorted."""
    if message.tasks is not None:
        names = sorted(message.tasks)  # A route's cells come in runs, which a set would scatter.
        return names if len(set(names)) == len(names) else list(dict.fromkeys(names))
    if resolution is None:
        raise RefusedError("malformed", "route: the campaign's tasks are not H3 cells")
    cells = route_cells(message.route or [], resolution, ARRIVAL_TASKS_MAX)
    if cells is None:
        raise RefusedError("too_large", f"route: crosses over {ARRIVAL_TASKS_MAX:,} cells")
    return sorted(cells)


def fingerprint_of(bid: int, tasks: list[str]) -> int:
    """Equal for equal results of `amount_of` and `task_names_of`. It outlives the task numbers."""
    # UTF-8 never holds the byte 0xFF, so no name can pass for two.
    parts = [str(bid), *tasks]
    if "".join(tasks).isascii():
        joined = "\xff".join(parts).encode("latin-1")
    else:
        joined = b"\xff".join(map(str.encode, parts))
    return int.from_bytes(blake2b(joined, digest_size=8).digest(), signed=True)
