"""What an operator is told of terms that are allowed, but are risky or likely to be a slip."""

from collections.abc import Iterator
from decimal import Decimal
from heapq import nlargest

from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import Amendment, Campaign, Limits
from streamauction.messages.moments import to_ms
from streamauction.messages.money import from_minor, to_minor

_ABOUT_AWARDS = ("awards_per_user", "held_per_gateway")


def cautions_about(terms: Campaign, now_ms: int) -> list[str]:
    """All that is said when a campaign is opened."""
    untruthful = MECHANISMS[terms.mechanism].warning(terms.mechanism)
    return [
        *([untruthful] if untruthful else []),
        *_about_lies(terms),
        *_about_observing(terms, now_ms),
        *_about_readings(terms),
        *_about_holding(terms),
        *_about_reserving(terms),
        *_about_min_payment(terms),
        *([] if any(terms.tasks.values()) else ["every task is worth 0, so nobody can be paid."]),
        *cautions_about_zeros(terms),
    ]


def cautions_about_zeros(terms: Campaign | Amendment) -> Iterator[str]:
    """Other programs take 0 or an empty list to mean no limit. Here it allows nothing."""
    caps: dict[str, object] = {**_budgets(terms)}
    caps |= {f"limits.{name}": value for name, value in terms.limits or ()}
    for name, value in caps.items():
        if value == 0 and not isinstance(value, bool):
            yield f"{name} is 0, so nobody can be paid. To have no such limit, leave it out."
    if terms.limits and terms.limits.gateways == []:
        yield "limits.gateways is empty, so nobody can bid. To let in every gateway, leave it out."


def gains_of_edition_2(terms: Campaign) -> list[str]:
    """What an edition 1 campaign is told in a dry run."""
    if terms.edition > 1:
        return []
    is_tariff = MECHANISMS[terms.mechanism].prices_tasks
    gains = {
        "one visit could not be paid for several awards": terms.refill and terms.deliver_within,
        "the daily budget would be spread over the hours that have traffic": (
            is_tariff and terms.budget_per_day
        ),
        "prices would recover from any fall, and after a pause": is_tariff and terms.refill,
        "nobody could win for nothing, or for less than a min_payment that you set": True,
    }
    listed = "; ".join(gain for gain, applies in gains.items() if applies)
    return [f"this campaign is of edition 1. With edition = 2, {listed}."]


def _budgets(terms: Campaign | Amendment) -> dict[str, Decimal | None]:
    return {"budget": terms.budget, "budget_per_day": terms.budget_per_day}


def _about_readings(terms: Campaign) -> Iterator[str]:
    if terms.readings is None:
        return
    if MECHANISMS[terms.mechanism].prices_tasks:
        if not terms.min_share:
            yield (
                "readings under tariff has no min_share. People who measure as they ride accept "
                "any price, so prices can fall until they leave. Set min_share, such as 0.3."
            )
    elif terms.refill is None:
        yield (
            f"under {terms.mechanism} with no refill a user bids once, so each person gets one "
            "planned trip, won or lost, and nobody can just ride. To let people return, use "
            "tariff, or half-marginal with refill."
        )


def _about_holding(terms: Campaign) -> Iterator[str]:
    """A gateway can tell a task's worth from its price only where that is always half of it."""
    limits, dearest = terms.limits, max(terms.tasks.values(), default=0)
    if not (terms.readings and limits and limits.held_per_gateway and dearest):
        return
    safe = int(limits.held_per_gateway / 4 / dearest)
    is_told = MECHANISMS[terms.mechanism].quotes_to_phones
    if not is_told and (limits.tasks_per_bid or len(terms.tasks)) > safe:
        cure = f"Set limits.tasks_per_bid to {safe:,} or less, or raise" if safe else "Raise"
        yield (
            "a gateway does not know what tasks are worth, so one person's trip may hold over a "
            f"quarter of limits.held_per_gateway. {cure} that limit."
        )


def _about_reserving(terms: Campaign) -> Iterator[str]:
    """An open award keeps its money from everybody else until it is delivered or lapses."""
    smallest = min(((most, name) for name, most in _budgets(terms).items() if most), default=None)
    if not (terms.readings and smallest):
        return
    (budget, name), limits = smallest, terms.limits or Limits()
    trip_max = sum(nlargest(limits.tasks_per_bid or len(terms.tasks), terms.tasks.values()))
    safe = from_minor(to_minor(budget, terms.minor_digits) // 4, terms.minor_digits)
    if min(trip_max, trip_max if limits.paid_per_user is None else limits.paid_per_user) > safe:
        yield (
            f"one person's trip may reserve over a quarter of {name} until its deadline. "
            f"Set limits.paid_per_user to {safe:f} or less, or lower limits.tasks_per_bid."
        )


def _about_min_payment(terms: Campaign) -> Iterator[str]:
    limits = terms.limits.amounts() if terms.limits else {}
    caps = _budgets(terms)
    caps |= {f"limits.{name}": most for name, most in limits.items() if name.startswith("paid")}
    for name, most in caps.items():
        if most and terms.min_payment and most < terms.min_payment:
            yield f"min_payment is more than {name}, so nobody can be paid."


def _about_lies(terms: Campaign) -> Iterator[str]:
    limits = terms.limits.in_minor_units(terms.minor_digits) if terms.limits else {}
    if terms.deliver_within is None:
        sealed = MECHANISMS[terms.mechanism].sealed
        yield (
            "this campaign pays on a promise: a winner is owed its money even if it senses "
            f"nothing. Set deliver_within{', with an online mechanism,' * sealed} to pay on "
            "delivery."
        )
        for name in filter(limits.__contains__, _ABOUT_AWARDS):
            yield f"limits.{name} does nothing without deliver_within."
    if all(value == [] for value in limits.values()) and "gateways" not in limits:
        yield (
            "this campaign has no limits, so one gateway can take all of it. "
            "Set limits, such as gateways and tasks_per_bid."
        )


def _about_observing(terms: Campaign, now_ms: int) -> Iterator[str]:
    if not MECHANISMS[terms.mechanism].observes:
        return
    if terms.observe == 0:
        cause = "observe is 0"
    elif terms.observe_until is not None and to_ms(terms.observe_until) <= now_ms:
        cause = "observe_until has passed"
    elif not (terms.observe or terms.observe_until) and (terms.expected_arrivals or 0) < 3:
        cause = "expected_arrivals is under 3"
    else:
        return
    yield f"{cause}, so no bid is observed and each winner is paid the full value that it adds."
