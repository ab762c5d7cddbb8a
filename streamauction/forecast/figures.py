"""A forecast's figures: money by day, what was read, and what people earned."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import partial
from statistics import median_low

from streamauction.auction.settings import CampaignSettings
from streamauction.forecast.playing import Played, PlayedPayment, play
from streamauction.forecast.schedule import Schedule
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import from_ms
from streamauction.messages.money import from_minor, to_minor

ASK_LEVELS = tuple(map(Decimal, ("0", "0.5", "1", "2")))
"""As multiples of what the trips ask."""

# The end of a budget is seldom spent: prices fall with it, or it is too small for another win.
_CRUMBS = (0.03, 0.2)


@dataclass(frozen=True)
class Day:
    """A UTC day, as budgets count them."""

    date: date
    trips: int
    spend: Decimal
    freshness: float | None
    ran_out_at: datetime | None
    """When the day's budget was gone."""


@dataclass(frozen=True)
class Level:
    """What happens if everybody asks `asks` times what their trips say."""

    asks: Decimal
    median_ask: Decimal
    """For one task."""
    spend: Decimal
    value: Decimal
    ran_out_at: datetime | None
    bids: int
    wins: int
    observed: int
    lapsed: int
    refused: dict[str, int]
    coverage: float
    """The share of the tasks that were read at least once."""
    freshness: float | None
    """With `refill`: from 1 at a reading to 0 when one is due, over all tasks and all the time."""
    share_earning_nothing: float
    median_earnings: Decimal
    median_of_earners: Decimal
    top_earnings: Decimal
    median_win: Decimal
    notice: str | None
    days: list[Day]


@dataclass(frozen=True)
class TaskFigures:
    trips: int
    readings: list[int]
    """For each level, as is the freshness."""
    freshness: list[float]


@dataclass(frozen=True)
class Forecast:
    campaign: Campaign
    settings: CampaignSettings
    schedule: Schedule
    people: int
    levels: list[Level]
    tasks: dict[str, TaskFigures]
    """Those that some trip reaches."""

    @property
    def trips(self) -> int:
        return sum(day.trips for day in self.levels[0].days)

    @property
    def budget(self) -> Decimal | None:
        return self._amount(self.settings.budget)

    @property
    def budget_per_day(self) -> Decimal | None:
        return self._amount(self.settings.budget_per_day)

    def level(self, asks: int) -> Level:
        return self.levels[ASK_LEVELS.index(Decimal(asks))]

    def _amount(self, minor: int | None) -> Decimal | None:
        return None if minor is None else from_minor(minor, self.settings.decimals)


def forecast_of(
    campaign: Campaign, settings: CampaignSettings, schedule: Schedule, on_trip: Callable[[], None]
) -> Forecast:
    people = {trip.user for _, trip in schedule.trips if trip.tasks}
    passes = Counter(task for _, trip in schedule.trips for task in trip.tasks)
    tasks = {task: TaskFigures(trips, [], []) for task, trips in passes.items()}
    plays = {asks: play(campaign, schedule, asks, on_trip) for asks in ASK_LEVELS}
    # A ride that goes on past midnight can win on a day on which no trip starts.
    wins_ms = (payment.won_ms for played in plays.values() for payment in played.payments)
    last_ms = max(schedule.trips[-1][0], schedule.end_ms - DAY_MS, *wins_ms)
    days = range(schedule.start_ms // DAY_MS, last_ms // DAY_MS + 1)
    levels = []
    for asks, played in plays.items():
        read_at = defaultdict(list)
        for payment in sorted(played.payments, key=lambda payment: payment.read_ms):
            for task in payment.tasks:
                read_at[task].append(payment.read_ms)
        fresh_ms = Counter[int]()
        for task, figures in tasks.items():
            fresh_ms.update(by_day := _fresh_ms(read_at.get(task, []), settings, schedule))
            figures.readings.append(len(read_at.get(task, [])))
            figures.freshness.append(by_day.total() / (schedule.end_ms - schedule.start_ms))
        levels.append(_level(asks, played, settings, schedule, days, people, fresh_ms))
    return Forecast(campaign, settings, schedule, len(people), levels, tasks)


def _level(
    asks: Decimal,
    played: Played,
    settings: CampaignSettings,
    schedule: Schedule,
    days: range,
    people: set[str],
    fresh_ms: Counter[int],
) -> Level:
    amount, earned = partial(from_minor, decimals=settings.decimals), dict.fromkeys(people, 0)
    for payment in played.payments:
        earned[payment.user] = earned.get(payment.user, 0) + payment.amount
    earners = [total for total in earned.values() if total]
    usual_ask = median_low(trip.ask / len(trip.tasks) for _, trip in schedule.trips if trip.tasks)
    return Level(
        asks=asks,
        median_ask=amount(to_minor(asks * usual_ask, settings.decimals)),
        spend=amount(sum(earners)),
        value=amount(played.value),
        ran_out_at=_ran_out_at(played.payments, settings.budget),
        bids=played.bids,
        wins=len(played.payments),
        observed=played.observed,
        lapsed=played.lapsed,
        refused=dict(played.refusals.most_common()),
        coverage=round(len({t for p in played.payments for t in p.tasks}) / settings.task_count, 4),
        freshness=_freshness(fresh_ms.total(), schedule.end_ms - schedule.start_ms, settings),
        share_earning_nothing=round(1 - len(earners) / len(earned), 4),
        median_earnings=amount(median_low(earned.values())),
        median_of_earners=amount(median_low(earners or [0])),
        top_earnings=amount(max(earned.values())),
        median_win=amount(median_low([payment.amount for payment in played.payments] or [0])),
        notice=played.notice,
        days=_days(played.payments, settings, schedule, days, fresh_ms),
    )


def _days(
    payments: list[PlayedPayment],
    settings: CampaignSettings,
    schedule: Schedule,
    numbers: range,
    fresh_ms: Counter[int],
) -> list[Day]:
    trips = Counter(at_ms // DAY_MS for at_ms, trip in schedule.trips if trip.tasks)
    paid = defaultdict[int, list[PlayedPayment]](list)
    for payment in payments:
        paid[payment.won_ms // DAY_MS].append(payment)
    days = []
    for day in numbers:
        length_ms = min(schedule.end_ms, (day + 1) * DAY_MS) - max(schedule.start_ms, day * DAY_MS)
        days.append(
            Day(
                from_ms(day * DAY_MS).date(),
                trips[day],
                from_minor(sum(payment.amount for payment in paid[day]), settings.decimals),
                _freshness(fresh_ms[day], length_ms, settings),
                _ran_out_at(paid[day], settings.budget_per_day),
            )
        )
    return days


def _ran_out_at(payments: list[PlayedPayment], budget: int | None) -> datetime | None:
    if not budget or not payments:
        return None
    least, most = (share * budget for share in _CRUMBS)
    left, crumbs = budget, min(most, max(least, median_low(p.amount for p in payments)))
    for payment in sorted(payments, key=lambda payment: payment.won_ms):
        if (left := left - payment.amount) < crumbs:
            return from_ms(payment.won_ms)
    return None


def _freshness(fresh_ms: int, length_ms: int, settings: CampaignSettings) -> float | None:
    if settings.refill_ms is None or length_ms <= 0:
        return None
    return round(fresh_ms / length_ms / settings.task_count, 4)


def _fresh_ms(read_at: list[int], settings: CampaignSettings, schedule: Schedule) -> Counter[int]:
    """One task's freshness, summed over the time of each day."""
    by_day, refill_ms = Counter[int](), settings.refill_ms or 0
    for read_ms, next_ms in zip(read_at, [*read_at[1:], schedule.end_ms], strict=False):
        since_ms, until_ms = read_ms, min(next_ms, read_ms + refill_ms, schedule.end_ms)
        while since_ms < until_ms:
            stop_ms = min(until_ms, (since_ms // DAY_MS + 1) * DAY_MS)
            mean_age_ms = (since_ms + stop_ms) / 2 - read_ms
            by_day[since_ms // DAY_MS] += round(
                (stop_ms - since_ms) * (1 - mean_age_ms / refill_ms)
            )
            since_ms = stop_ms
    return by_day
