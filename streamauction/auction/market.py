"""A campaign in the mechanisms' terms: numbered tasks and whole minor units."""

from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property, lru_cache
from hashlib import blake2b
from operator import itemgetter
from typing import cast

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
)
from streamauction.messages.arrival import Arrival, GatewayMessage
from streamauction.messages.bulk import in_order
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import duration_ms
from streamauction.messages.limits import AMOUNT_MINOR_MAX, ARRIVAL_TASKS_MAX
from streamauction.messages.money import read_amount, to_minor
from streamauction.places.cells import common_resolution, route_cells

ValueFunction = Callable[[frozenset[str]], Decimal | int | str]

_minor_units_of = lru_cache(4096)(to_minor)  # Bids name the same few amounts again and again.


class Market:
    def __init__(self, campaign: Campaign, value: ValueFunction | None = None) -> None:
        if value and (campaign.refill or MECHANISMS[campaign.mechanism].prices_tasks):
            raise RefusedError("malformed", "value: refill and tariff need each task's own value")
        self.decimals = campaign.minor_digits
        self.task_names = in_order(campaign.tasks)
        """A task's number is its place here. The journal stores numbers, so the order is fixed."""
        self._numbers = {name: number for number, name in enumerate(self.task_names)}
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

    def numbered(self, names: Iterable[str]) -> Tasks:
        """The campaign's own tasks among these."""
        return self.numbered_in_order(in_order(set(names)))

    def numbered_in_order(self, names: list[str]) -> Tasks:
        """The same, for names that are already distinct and sorted."""
        if len(names) > 1:
            try:
                return cast(Tasks, itemgetter(*names)(self._numbers))
            except KeyError:
                pass
        return tuple([self._numbers[name] for name in names if name in self._numbers])

    def _sums_of(self, campaign: Campaign) -> Valuation:
        values = [to_minor(campaign.tasks[name], self.decimals) for name in self.task_names]
        groups = [
            Group(self.numbered(group.tasks), to_minor(group.cap, self.decimals))
            for _, group in sorted(campaign.groups.items())
        ]
        return CappedSums(values, groups) if groups else Sums(values)

    def _function_of(self, value: ValueFunction) -> Valuation:
        def in_minor_units(tasks: frozenset[int]) -> int:
            if not tasks:
                return 0
            names = frozenset(self.task_names[task] for task in tasks)
            return to_minor(read_amount(value(names)), self.decimals)

        return SetFunction(len(self.task_names), in_minor_units)


def amount_of(arrival: Arrival, decimals: int) -> int:
    amount = _minor_units_of(arrival.bid, decimals)
    if amount > AMOUNT_MINOR_MAX:
        raise RefusedError("malformed", "bid: is larger than 10^15 minor units")
    return amount


def task_names_of(message: GatewayMessage, resolution: int | None) -> list[str]:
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
