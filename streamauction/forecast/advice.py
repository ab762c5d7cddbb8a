"""What a forecast's figures mean for the operator, in plain words."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal
from statistics import median_low

from streamauction.forecast.figures import Forecast, Level
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import from_ms, to_ms
from streamauction.messages.money import currency_decimals, from_minor
from streamauction.places.cells import extent_of
from streamauction.printable import counted

# Rules of thumb. The amounts are in the minor unit of the currency, such as cents.
_WIN_MINOR_MIN = 10
_DAY_MINOR_MIN = 50
_UNSPENT_BELOW = Decimal("0.7")
_MANY = 1 / 3
_SOME = 0.05


def warnings_about(forecast: Forecast) -> list[str]:
    """Each is of the trips' own asks or, if it does not hold there, of asks of zero."""
    checks: list[Callable[[Forecast, Level], str | None]] = [
        _budget_runs_out,
        _day_runs_out,
        _budget_unspent,
        _day_unspent,
        _many_earn_nothing,
        _wins_too_small,
        _only_observed,
        _refused,
        _lapsed,
    ]
    warnings = []
    for check in checks:
        if warning := check(forecast, forecast.level(1)):
            warnings.append(warning[0].upper() + warning[1:])
        elif warning := check(forecast, forecast.level(0)):
            warnings.append(f"If people ask nothing, {warning}")
    if (unreached := 1 - len(forecast.tasks) / forecast.settings.task_count) >= _MANY:
        warnings.append(
            f"No trip reaches {unreached:.0%} of the tasks, so no price would buy them. "
            "Shrink the area, or find people who go there."
        )
    return warnings


def _budget_runs_out(forecast: Forecast, level: Level) -> str | None:
    schedule, closes_ms = forecast.schedule, forecast.settings.closes_ms
    if not (budget := forecast.budget) or not level.spend:
        return None
    cure = "Raise the budget, or set budget_per_day to spread it."
    if level.ran_out_at is None:
        lasts = schedule.days * float(budget / level.spend)
        is_paced = MECHANISMS[forecast.settings.mechanism].prices_tasks
        goes_on = forecast.settings.refill_ms and not is_paced and closes_ms
        if goes_on and closes_ms and lasts * DAY_MS < (1 - _MANY) * (closes_ms - schedule.start_ms):
            when = f"after {lasts:,.0f} days, before the close"
            return f"at this pace the budget runs out {when}. {cure}"
        return None
    at_ms = to_ms(level.ran_out_at)
    later = _share_after(forecast, at_ms, schedule.start_ms, schedule.end_ms)
    if later < _SOME and (closes_ms or 0) <= schedule.end_ms:
        return None
    return (
        f"the budget runs out on {level.ran_out_at:%F} at {_clock(forecast, level.ran_out_at)}. "
        f"From then on nobody is paid, and {later:.0%} of these trips come later. {cure}"
    )


def _day_runs_out(forecast: Forecast, level: Level) -> str | None:
    early = []
    for at in (day.ran_out_at for day in level.days if day.ran_out_at):
        midnight_ms = to_ms(at) // DAY_MS * DAY_MS
        later = _share_after(forecast, to_ms(at), midnight_ms, midnight_ms + DAY_MS)
        if later >= (_SOME if _is_morning(forecast, at) else _MANY):
            early.append((at.time(), at, later))
    if not early:
        return None
    _, at, later = median_low(early)
    cure = "Raise it or lower the tasks' values"
    if not MECHANISMS[forecast.settings.mechanism].prices_tasks:
        cure += ", or use tariff, which paces it"
    return (
        f"the day's budget runs out early on {len(early):,} of {counted(len(level.days), 'day')}, "
        f"typically at {_clock(forecast, at)}, when {later:.0%} of the day's trips are still to "
        f"come. Those people earn nothing. {cure}."
    )


def _budget_unspent(forecast: Forecast, level: Level) -> str | None:
    schedule, settings, budget = forecast.schedule, forecast.settings, forecast.budget
    if not budget or level.spend >= _UNSPENT_BELOW * budget:
        return None
    said = (
        f"{1 - level.spend / budget:.0%} of the budget goes unspent in these "
        f"days: {_money(forecast, budget - level.spend)}."
    )
    if settings.refill_ms is None or not level.spend or schedule.end_ms == settings.closes_ms:
        return f"{said} {_to_spend_more(forecast)}"
    lasts = schedule.days * float(budget / level.spend)
    if settings.closes_ms is None:
        return f"{said} At this pace it would last {lasts:,.0f} days."
    share = (settings.closes_ms - schedule.start_ms) / DAY_MS / lasts
    if share >= _UNSPENT_BELOW:
        return None
    return f"{said} At this pace {1 - share:.0%} is left at the close. {_to_spend_more(forecast)}"


def _day_unspent(forecast: Forecast, level: Level) -> str | None:
    if not (budget := forecast.budget_per_day) or level.ran_out_at:
        return None
    usual = level.spend / Decimal(max(1, forecast.schedule.days))
    if usual >= _UNSPENT_BELOW * budget:
        return None
    return (
        f"{1 - usual / budget:.0%} of the day's budget goes unspent: an average day pays "
        f"{_money(forecast, usual.quantize(level.spend))} of {_money(forecast, budget)}. "
        f"{_to_spend_more(forecast)}"
    )


def _many_earn_nothing(forecast: Forecast, level: Level) -> str | None:
    if level.share_earning_nothing < _MANY:
        return None
    count = round(level.share_earning_nothing * forecast.people)
    return (
        f"{count:,} of {forecast.people:,} people earn nothing, and are unlikely to stay. "
        f"Invite fewer, or {_to_pay_more(forecast, level)}."
    )


def _wins_too_small(forecast: Forecast, level: Level) -> str | None:
    settings = forecast.settings
    digits = currency_decimals(settings.currency)
    minor_unit = from_minor(1, settings.decimals if digits is None else digits)
    days = max(1, round(forecast.schedule.days)) if settings.users_return else 1
    a_day = level.median_of_earners / days
    if not level.wins or (
        level.median_win >= _WIN_MINOR_MIN * minor_unit and a_day >= _DAY_MINOR_MIN * minor_unit
    ):
        return None
    terms = "min_share or min_payment" if settings.mechanism == "tariff" else "min_payment"
    return (
        f"wins are too small to keep a person: the median win is "
        f"{_money(forecast, level.median_win)}, and the median earner makes "
        f"{_money(forecast, a_day.quantize(level.spend))} a day. "
        f"Set a higher {terms}{'' if settings.edition > 1 else ' under edition = 2'}, "
        f"or {_to_pay_more(forecast, level)}."
    )


def _only_observed(_forecast: Forecast, level: Level) -> str | None:
    if level.observed * 2 <= level.bids:
        return level.notice
    return (
        f"{level.observed:,} of {counted(level.bids, 'bid')} are only observed, and cannot win. "
        "Lower expected_arrivals or observe, or give more trips."
    )


def _refused(_forecast: Forecast, level: Level) -> str | None:
    if not (total := sum(level.refused.values())) or total < _SOME * level.bids:
        return None
    names = {"already_bid": "as their user had bid before"}
    causes = (f"{n:,} {names.get(cause, f'for {cause}')}" for cause, n in level.refused.items())
    return f"the campaign refuses {total:,} of {counted(level.bids, 'bid')}: {', '.join(causes)}."


def _lapsed(_forecast: Forecast, level: Level) -> str | None:
    if not level.lapsed or level.lapsed < _SOME * (level.wins + level.lapsed):
        return None
    return (
        f"{level.lapsed:,} of {counted(level.wins + level.lapsed, 'award')} lapse unpaid, as their "
        "trips deliver later than deliver_within allows, or never."
    )


def _to_pay_more(forecast: Forecast, level: Level) -> str:
    per_day, days = forecast.budget_per_day, Decimal(max(1, forecast.schedule.days))
    is_short = level.ran_out_at or (per_day and level.spend >= _UNSPENT_BELOW * per_day * days)
    return "raise the budget" if is_short else _wanting_more(forecast)


def _to_spend_more(forecast: Forecast) -> str:
    return f"To buy more with it, {_wanting_more(forecast)}."


def _wanting_more(forecast: Forecast) -> str:
    sooner = ", shorten refill" * bool(forecast.settings.refill_ms)
    return f"raise the tasks' values{sooner} or widen the area"


def _share_after(forecast: Forecast, at_ms: int, start_ms: int, end_ms: int) -> float:
    """Of the trips that start in a span of time."""
    trips = forecast.schedule.trips
    first, last = (bisect_left(trips, ms, key=lambda trip: trip[0]) for ms in (start_ms, end_ms))
    later = last - bisect_right(trips, at_ms, key=lambda trip: trip[0])
    return max(0, later) / max(1, last - first)


def _is_morning(forecast: Forecast, moment: datetime) -> bool:
    """By the sun, as a campaign knows where it lies but not its time zone."""
    is_on_a_map = forecast.settings.resolution is not None
    longitude = extent_of([next(iter(forecast.tasks))]).centre[0] if is_on_a_map else 0
    return from_ms(to_ms(moment) + round(DAY_MS * longitude / 360)).hour < 12


def _clock(forecast: Forecast, moment: datetime) -> str:
    return f"{moment:%H:%M} UTC" + " (before noon there)" * _is_morning(forecast, moment)


def _money(forecast: Forecast, amount: Decimal) -> str:
    return f"{amount:f} {forecast.settings.currency}"
