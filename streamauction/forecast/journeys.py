"""The trips of a forecast, from GPS tracks or a trace, with all that had to be made up."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from decimal import Decimal
from itertools import islice, pairwise
from pathlib import Path

import h3

from streamauction.auction.market import task_names_of
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.files.source import OtherKindError, name_of, peek, read_chunks
from streamauction.gateway.earning.riding import Visit, visits_of
from streamauction.gateway.readings.checks import SPEED_SPAN_MS
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import Step
from streamauction.messages.durations import HOUR_MS
from streamauction.messages.limits import ARRIVAL_TASKS_MAX
from streamauction.messages.moments import to_optional_ms
from streamauction.messages.money import from_minor
from streamauction.places.cells import common_resolution, extent_of, route_cells
from streamauction.places.sphere import distance_km, spelt
from streamauction.printable import counted
from streamauction.replay.trace_reader import read_trace
from streamauction.tracks.market import Asking
from streamauction.tracks.reading import Route
from streamauction.tracks.track import Fix

_LINES_TRIED = 20
_MADE_UP_KM_H = 15
_MADE_UP_MS_A_TASK = 60_000
_READING_EVERY_MS = 1000


@dataclass(frozen=True)
class Journey:
    """One trip of one person. Its other times count from its start, so that it can be moved."""

    user: str
    offer: str | None
    ask: Decimal
    """For all of its tasks."""
    tasks: list[str]
    """The campaign's, in the order in which it reaches them."""
    start_ms: int | None
    length_ms: int
    delivers: list[str] | None
    gateway: str | None = None
    currency: str | None = None
    visits: list[Visit] = field(default_factory=list)
    """Only where the campaign has `readings`."""
    lines: tuple[int, int] = (0, 0)
    """Of its bid and its delivery in a trace. They order what happens at the same time."""


@dataclass
class Journeys:
    trips: list[Journey]
    made_up: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)


def is_a_trace(path: Path, campaign: Campaign) -> bool:
    try:
        lines = islice(read_trace(path, campaign.campaign), _LINES_TRIED)
        return any(isinstance(line, Arrival) for _, line in lines)
    except OtherKindError:
        return False


def from_trace(path: Path, campaign: Campaign, resolution: int | None) -> Journeys:
    bids, deliveries, left_out = _messages_of(path, campaign)
    # A trace of a campaign that paid on a promise says nothing of deliveries.
    all_deliver = not deliveries
    patience_ms = campaign.deliver_within.total_seconds() * 500 if campaign.deliver_within else 0
    trips, named = [], set[str]()
    for number, start_ms, bid in bids:
        names = _task_names(bid, resolution)
        named.update(names)
        tasks = [task for task in names if task in campaign.tasks]
        length_ms = int(min(_MADE_UP_MS_A_TASK * len(tasks), patience_ms))
        delivers, last_line = tasks if all_deliver else None, number
        if found := deliveries.get((bid.user, bid.offer)):
            last_line, end_ms, delivery = found
            length_ms = max(0, end_ms - start_ms) if end_ms and start_ms else 0
            delivers = _task_names(delivery, resolution)
        visits = []
        if campaign.readings and delivers:
            sensed = set(delivers)
            cells = [task for task in tasks if task in sensed]
            visits = list(_spread(cells, 0, length_ms or _MADE_UP_MS_A_TASK * len(cells)))
        trip = Journey(bid.user, bid.offer, bid.bid, tasks, start_ms, length_ms, delivers)
        lines = (number, max(number, last_line))
        trips.append(
            replace(trip, gateway=bid.gateway, currency=bid.currency, visits=visits, lines=lines)
        )
    _check_overlap(trips, named, campaign, resolution)
    head, _ = peek(read_chunks(path), lambda head: len(head) > 1 << 16)
    if b'"synthetic_bid"' in head:
        made_up = ["The asks: the trace marks its bids as synthetic."]
    else:
        made_up = ["Perhaps the asks: they are the trace's bids, and only as real as those."]
    if campaign.readings:
        made_up.append("The readings: one a second, and as long in each cell of a trip.")
    elif all_deliver and campaign.deliver_within:
        made_up.append("The deliveries: the trace has none, so every winner delivers in full.")
    return Journeys(trips, made_up, left_out)


def from_routes(
    routes: Mapping[tuple[str, str | None], Route],
    campaign: Campaign,
    resolution: int,
    asking: Asking,
) -> Journeys:
    trips, untimed, too_fast = [], 0, 0
    for (user, offer), route in routes.items():
        tasks = [cell for cell in route.cells if cell in campaign.tasks]
        # Nobody asks to be paid for the part of a trip that lies outside the area.
        ask = asking.bid_of(user, offer, route, share=len(tasks) / len(route.cells))
        start_ms, end_ms = route.span_ms
        legs = list(_legs(route))
        length_ms = max((end_ms or 0) - (start_ms or 0), legs[-1][1].time_ms or 0)
        untimed += start_ms == end_ms
        visits = []
        if campaign.readings and tasks:
            passed = list(_slower_than(legs, campaign.readings.top_speed))
            too_fast += len(passed) * 2 < len(legs)
            visits = [v for v in _visits_along(passed, resolution) if v.cell in campaign.tasks]
        amount = from_minor(ask, asking.decimals)
        trips.append(Journey(user, offer, amount, tasks, start_ms, length_ms, tasks, visits=visits))
    _check_overlap(trips, {c for r in routes.values() for c in r.cells}, campaign, resolution)
    journeys = Journeys([trip for trip in trips if trip.tasks])
    if outside := len(trips) - len(journeys.trips):
        journeys.left_out.append(f"{counted(outside, 'trip')} outside the area.")
    if too_fast:
        journeys.left_out.append(f"Most of {counted(too_fast, 'trip')}, as faster than top_speed.")
    if guessed := sum(route.track.bid is None for route in routes.values()):
        whose = "" if guessed == len(routes) else f" of {counted(guessed, 'trip')}"
        journeys.made_up.append(f"The asks{whose}, which are synthetic: {asking}.")
    if untimed and campaign.deliver_within:
        journeys.made_up.append(
            f"The speed of {counted(untimed, 'trip')} with no times along the way: "
            f"{_MADE_UP_KM_H} km/h."
        )
    if campaign.readings:
        journeys.made_up.append("The readings: one a second, and none from a broken sensor.")
    elif campaign.deliver_within:
        journeys.made_up.append("The deliveries: every winner delivers in full as its trip ends.")
    return journeys


_Timed = tuple[int, int | None, Arrival]
_Deliveries = dict[tuple[str, str | None], tuple[int, int | None, Delivery]]


def _messages_of(path: Path, campaign: Campaign) -> tuple[list[_Timed], _Deliveries, list[str]]:
    """Each with its line and its time. A trace of another campaign is taken for this one."""
    lines = list(read_trace(path, campaign.campaign))
    is_named = any(isinstance(m, Arrival) and m.campaign == campaign.campaign for _, m in lines)
    bids: list[_Timed] = []
    deliveries: _Deliveries = {}
    others, faults, time_ms = Counter[str](), [], None
    for number, line in lines:
        if isinstance(line, RefusedError):
            faults.append(f"line {number}: {line.message}")
            continue
        if is_named and line.campaign != campaign.campaign:
            others["of other campaigns"] += 1
            continue
        time_ms = to_optional_ms(line.time) if line.time else time_ms
        if isinstance(line, Arrival):
            bids.append((number, time_ms, line))
        elif isinstance(line, Delivery):
            deliveries.setdefault((line.user, line.offer), (number, time_ms, line))
        elif isinstance(line, Step) and line.type not in ("open", "close"):
            others["with an operator's steps, such as a pause"] += 1
    left_out = [f"{counted(count, 'line')} {what}." for what, count in others.items()]
    if faults:
        left_out.append(f"{counted(len(faults), 'bad line')}, such as {name_of(path)}, {faults[0]}")
    return bids, deliveries, left_out


def _task_names(message: Arrival | Delivery, resolution: int | None) -> list[str]:
    """In the order of the trip. Cells that are finer than the campaign's lie in one of them."""
    if message.route and resolution is not None:
        return route_cells(message.route, resolution, ARRIVAL_TASKS_MAX) or []
    names = message.tasks or task_names_of(message, resolution)
    if resolution is not None and (common_resolution(names[:1]) or 0) > resolution:
        names = [h3.cell_to_parent(n, resolution) for n in names if _is_finer(n, resolution)]
    return list(dict.fromkeys(names))


def _is_finer(name: str, resolution: int) -> bool:
    return (common_resolution([name]) or 0) > resolution


def _check_overlap(
    trips: list[Journey], named: set[str], campaign: Campaign, resolution: int | None
) -> None:
    if any(trip.tasks for trip in trips):
        return
    cause, theirs = "no trip reaches any of the campaign's tasks", common_resolution(list(named))
    if resolution is not None and theirs == resolution:
        trips_at, area_at = (spelt(extent_of(c).centre) for c in (sorted(named), campaign.tasks))
        cause += f": the trips lie around {trips_at}, and the campaign around {area_at}"
    elif resolution is not None and theirs is not None:
        cause += f": their cells are of resolution {theirs}, and the campaign's of {resolution}"
    raise StreamAuctionError(cause)


def _legs(route: Route) -> Iterator[tuple[Fix, Fix]]:
    """Each step of the way, with times that count from its start. A lone point is one too."""
    (origin_ms, end_ms), time_ms = route.span_ms, 0
    for stretch in route.stretches:
        timed: list[Fix] = []
        for fix in stretch:
            if origin_ms is not None and origin_ms != end_ms and fix.time_ms is not None:
                time_ms = max(time_ms, fix.time_ms - origin_ms)
            elif timed:
                time_ms += round(HOUR_MS * distance_km(timed[-1].place, fix.place) / _MADE_UP_KM_H)
            timed.append(fix._replace(time_ms=time_ms))
        yield from pairwise(timed) if len(timed) > 1 else [(timed[0], timed[0])]


def _slower_than(legs: list[tuple[Fix, Fix]], top_km_h: float) -> Iterator[tuple[Fix, Fix]]:
    earlier = 0
    for number, (_, end) in enumerate(legs):
        end_ms = end.time_ms or 0
        while earlier < number and end_ms - (legs[earlier][1].time_ms or 0) >= SPEED_SPAN_MS:
            earlier += 1
        start = legs[earlier][0]
        hours = max(SPEED_SPAN_MS, end_ms - (start.time_ms or 0)) / HOUR_MS
        if distance_km(start.place, end.place) <= top_km_h * hours:
            yield legs[number]


def _visits_along(legs: Iterable[tuple[Fix, Fix]], resolution: int) -> list[Visit]:
    parts: list[Visit] = []
    for start, end in legs:
        cells = route_cells([start.place, end.place], resolution, ARRIVAL_TASKS_MAX) or []
        for part in _spread(cells, start.time_ms or 0, end.time_ms or 0):
            parts[-1:] = visits_of([*parts[-1:], part])
    return parts


def _spread(cells: list[str], start_ms: int, end_ms: int) -> Iterator[Visit]:
    """As long in each cell."""
    for number, cell in enumerate(cells):
        first_ms, last_ms = (
            start_ms + (end_ms - start_ms) * step // len(cells) for step in (number, number + 1)
        )
        readings = last_ms // _READING_EVERY_MS - first_ms // _READING_EVERY_MS
        yield Visit(cell, first_ms, last_ms, readings)
