"""Plays scheduled trips on the real auction, at one level of asks, and notes what happens."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from itertools import count
from typing import NamedTuple

from streamauction.auction.bids import BidKey, without
from streamauction.auction.events import Awarded, Decided, Delivered, Event, Lapsed, StepFinished
from streamauction.auction.offline import OfflineRun
from streamauction.auction.phases import Phase
from streamauction.errors import RefusedError
from streamauction.forecast.journeys import Journey
from streamauction.forecast.schedule import Schedule
from streamauction.gateway.earning import riding
from streamauction.mechanisms.purchases import FINE
from streamauction.messages.arrival import Arrival, Delivery, Quote
from streamauction.messages.campaign import Campaign, Readings
from streamauction.messages.durations import DAY_MS, duration_ms
from streamauction.messages.moments import from_ms
from streamauction.messages.money import from_minor, to_minor


class PlayedPayment(NamedTuple):
    user: str
    amount: int
    won_ms: int
    """A budget counts it on the day of its win."""
    read_ms: int
    tasks: list[str]


@dataclass
class Played:
    payments: list[PlayedPayment] = field(default_factory=list)
    value: int = 0
    bids: int = 0
    observed: int = 0
    lapsed: int = 0
    refusals: Counter[str] = field(default_factory=Counter)
    """By the limit that refused the bid, or else by the error's code."""
    notice: str | None = None


def play(
    campaign: Campaign, schedule: Schedule, level: Decimal, on_trip: Callable[[], None]
) -> Played:
    """Everybody asks `level` times what their trip says."""
    stage = _Stage(campaign)
    readings, riders = campaign.readings, dict[str, _Rider]()
    if readings and stage.settings.users_return:
        for user, ask in _asks_for_a_cell(schedule).items():
            riders[user] = _Rider(stage, readings, user, to_minor(level * ask, stage.decimals))
    for start_ms, trip in schedule.trips:
        stage.run_until((start_ms, trip.lines[0]))
        on_trip()
        if readings is None:
            stage.make_trip(trip, start_ms, level)
        elif not stage.settings.users_return:
            stage.plan_trip(trip, start_ms, level, readings)
        elif trip.visits:
            riders[trip.user].set_out(trip, start_ms)
    return stage.finish()


def _asks_for_a_cell(schedule: Schedule) -> dict[str, Decimal]:
    """A rider has one ask, for any cell."""
    asked, cells = defaultdict[str, Decimal](Decimal), Counter[str]()
    for _, trip in schedule.trips:
        asked[trip.user] += trip.ask if trip.tasks else 0
        cells[trip.user] += len(trip.tasks)
    return {user: asked[user] / cells[user] for user in +cells}


class _Stage:
    """The auction, and what is still to happen in it."""

    def __init__(self, campaign: Campaign) -> None:
        self.run = OfflineRun(campaign)
        self.settings = settings = self.run.state.settings
        self.decimals = settings.decimals
        limit = settings.limits.tasks_per_bid if settings.limits else None
        self.cells_max = min(riding.CELLS_PER_TRIP, limit or riding.CELLS_PER_TRIP)
        assert self.run.state.live is not None
        self._task_names = self.run.state.live.market.task_names
        self._played = Played()
        self._taken: set[BidKey] = set()
        self._won_ms: dict[BidKey, int] = {}
        self._due: list[tuple[tuple[int, int], int, Callable[[int], object]]] = []
        self._order = count()

    def at(self, time_ms: int, action: Callable[[int], object], line: int = 0) -> None:
        heapq.heappush(self._due, ((time_ms, line), next(self._order), action))

    def run_until(self, moment: tuple[int, int] | None) -> None:
        while self._due and (moment is None or self._due[0][0] <= moment):
            (time_ms, _), _, action = heapq.heappop(self._due)
            action(time_ms)

    def make_trip(self, trip: Journey, start_ms: int, level: Decimal) -> None:
        """A bid for all of it as it starts, and a delivery as it ends."""
        won = self.bid(trip, trip.offer, level * trip.ask, trip.tasks, start_ms)
        if won and trip.delivers is not None:
            deliver = partial(self.deliver, trip, trip.offer, trip.delivers)
            self.at(start_ms + trip.length_ms, deliver, trip.lines[1])

    def plan_trip(self, trip: Journey, start_ms: int, level: Decimal, readings: Readings) -> None:
        """The gateway bids for the first cells, and delivers in time what has been measured."""
        tasks = trip.tasks[: self.cells_max]
        if tasks and self.bid(
            trip, trip.offer, level * trip.ask * len(tasks) / len(trip.tasks), tasks, start_ms
        ):
            length_ms = min(trip.length_ms, (self.settings.deliver_within_ms or 1) - 1)
            counts = Counter[str]()
            for visit in trip.visits:
                counts[visit.cell] += visit.readings * (visit.first_ms <= length_ms)
            if measured := [task for task in tasks if counts[task] >= readings.per_task]:
                self.at(start_ms + length_ms, partial(self.deliver, trip, trip.offer, measured))

    def bid(
        self, trip: Journey, offer: str | None, ask: Decimal, tasks: list[str], now_ms: int
    ) -> bool:
        """Whether it won an award, which awaits a delivery."""
        arrival = Arrival.model_construct(
            campaign=self.settings.campaign,
            user=trip.user,
            offer=offer,
            bid=ask,
            tasks=tasks,
            time=from_ms(now_ms),
            currency=trip.currency,
            gateway=trip.gateway,
        )
        self._played.bids += bool(tasks)
        if (key := self.run.machine.key_of(arrival)) in self._taken:
            # The auction would take one that is the same as the first for a repeat, in silence.
            self._played.refusals["already_bid"] += 1
            return False
        if self._feed(arrival):
            self._taken.add(key)
        return key in self._won_ms

    def deliver(self, trip: Journey, offer: str | None, tasks: list[str], now_ms: int) -> None:
        """It names no sender, and so comes from the one whose deliveries count."""
        names = {"campaign": self.settings.campaign, "user": trip.user, "offer": offer}
        self._feed(Delivery.model_validate({**names, "tasks": tasks, "time": from_ms(now_ms)}))

    def is_worth_a_quote(self, cells: list[str], ask: int, now_ms: int) -> bool:
        """Most looks find too little to sell, and a quote costs several times as much as this."""
        if (live := self.run.state.live) is None:
            return True
        prices = live.rule.task_prices(live.market.numbered_in_order(sorted(cells)), now_ms)
        return sum([p for p in prices if p >= ask * FINE]) >= self.settings.least_payment * FINE

    def finish(self) -> Played:
        self.run_until(None)
        self._note(self.run.close())
        self._played.value = self.run.state.totals.value
        return self._played

    def _feed(self, message: Arrival | Delivery) -> bool:
        try:
            self._note(self.run.feed(message))
        except RefusedError as refusal:
            limit, colon, _ = refusal.message.partition(":")
            if refusal.code != "no_tasks":
                self._played.refusals[limit if colon and " " not in limit else refusal.code] += 1
            return False
        return True

    def _note(self, events: list[Event]) -> None:
        played, name = self._played, self.settings.campaign
        for event in events:
            if isinstance(event, Awarded):
                self._won_ms[event.bid.key(name)] = event.time_ms
            elif isinstance(event, Decided):
                played.observed += event.phase == Phase.OBSERVING
                self._note_payment(event, event.time_ms, event.bid.tasks)
            elif isinstance(event, Delivered):
                won_ms = self._won_ms.pop(event.bid.key(name))
                self._note_payment(event, won_ms, without(event.bid.tasks, event.missed))
            elif isinstance(event, Lapsed):
                del self._won_ms[event.bid.key(name)]
                played.lapsed += 1
            elif isinstance(event, StepFinished):
                played.notice = event.built.get("notice")

    def _note_payment(self, end: Decided | Delivered, won_ms: int, tasks: tuple[int, ...]) -> None:
        if end.payment is not None:
            names = [self._task_names[task] for task in tasks]
            payment = PlayedPayment(end.bid.user, end.payment, won_ms, end.time_ms, names)
            self._played.payments.append(payment)


class _Rider:
    """A person who just rides, for whom the gateway bids by its own rule."""

    def __init__(self, stage: _Stage, readings: Readings, user: str, ask: int) -> None:
        self._stage, self._user, self._ask = stage, user, ask
        self._per_task, self._max_age_ms = readings.per_task, duration_ms(readings.max_age)
        self._gather_ms = max(1000, riding.gather_ms(self._max_age_ms))
        self._ahead: list[riding.Visit] = []
        self._visits: list[riding.Visit] = []
        self._bids_by_day = Counter[int]()
        self._look_ms: int | None = None

    def set_out(self, trip: Journey, start_ms: int) -> None:
        self._trip = trip
        for v in trip.visits:
            self._ahead.append(
                v._replace(first_ms=start_ms + v.first_ms, last_ms=start_ms + v.last_ms)
            )
        self._ahead.sort(key=lambda visit: -visit.first_ms)
        self._look_at(self._ahead[-1].first_ms + self._gather_ms)

    def _look_at(self, time_ms: int) -> None:
        if self._look_ms is None or time_ms < self._look_ms:
            self._look_ms = time_ms
            self._stage.at(time_ms, self._look)

    def _look(self, now_ms: int) -> None:
        if now_ms != self._look_ms:
            return
        self._look_ms = None
        if measured := self._measured_by(now_ms):
            kept_ms = now_ms - max(self._max_age_ms, riding.VISIT_GAP_MS)
            kept = [visit for visit in self._visits if visit.last_ms >= kept_ms]
            self._visits = riding.visits_of(kept + measured)
        young = (visit for visit in self._visits if visit.last_ms >= now_ms - self._max_age_ms)
        for_sale = riding.for_sale(young, self._per_task)
        if for_sale and self._sell(for_sale, now_ms) < len(for_sale):
            self._look_at(now_ms + self._gather_ms)
        elif self._ahead:
            self._look_at(max(now_ms, self._ahead[-1].first_ms) + self._gather_ms)

    def _measured_by(self, now_ms: int) -> list[riding.Visit]:
        parts, going_on = [], []
        while self._ahead and self._ahead[-1].first_ms < now_ms:
            visit = self._ahead.pop()
            if visit.last_ms > now_ms:
                so_far = (
                    visit.readings * (now_ms - visit.first_ms) // (visit.last_ms - visit.first_ms)
                )
                going_on.append(visit._replace(first_ms=now_ms, readings=visit.readings - so_far))
                visit = visit._replace(last_ms=now_ms, readings=so_far)
            parts.append(visit)
        self._ahead += going_on
        return parts

    def _sell(self, visits: list[riding.Visit], now_ms: int) -> int:
        """How many of the visits need no other look."""
        stage, trip, day = self._stage, self._trip, now_ms // DAY_MS
        if self._bids_by_day[day] >= riding.BIDS_A_DAY:
            return len(visits)
        cells = [visit.cell for visit in visits]
        if not stage.is_worth_a_quote(cells, self._ask, now_ms):
            return 0
        quote = Quote.model_construct(
            campaign=stage.settings.campaign,
            tasks=cells,
            time=from_ms(now_ms),
            gateway=trip.gateway,
            user=self._user,
        )
        try:
            price = stage.run.quote(quote)
        except RefusedError:
            return len(visits)
        least, ask = (
            from_minor(n, stage.decimals) for n in (stage.settings.least_payment, self._ask)
        )
        if price.capped_by and price.payment < max(least, ask):
            return 0
        stretch = riding.stretch_of(
            visits,
            price.tasks,
            ask=ask,
            min_payment=least,
            cells_max=stage.cells_max,
            payment_max=price.payment if price.capped_by else None,
        )
        if isinstance(stretch, riding.Wait):
            return 0
        self._bids_by_day[day] += 1
        offer, cells = f"{day}.{self._bids_by_day[day]}", [visit.cell for visit in stretch.visits]
        if stage.bid(trip, offer, stretch.bid, cells, now_ms):
            stage.deliver(trip, offer, cells, now_ms)
        offered = set(stretch.visits)
        self._visits = [v._replace(offered=True) if v in offered else v for v in self._visits]
        return len(cells)
