"""Where a campaign lies and what it could cost, before it is opened."""

from collections.abc import Collection

from streamauction.auction.amendments import check_not_past
from streamauction.auction.market import Market
from streamauction.auction.settings import CampaignSettings
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import DAY_MS
from streamauction.messages.money import format_minor, to_minor
from streamauction.places.cells import extent_of
from streamauction.places.sphere import spelt

Bounds = dict[str, int]
"""Each term that bounds the spend, with that bound."""


def outlook_of(terms: Campaign, now_ms: int) -> dict[str, object]:
    """The bounds rest on this: no mechanism pays more for tasks than they are worth."""
    market = Market(terms)
    settings, valuation = CampaignSettings.of(terms, market.resolution), market.terms.valuation
    check_not_past(settings.closes_ms, now_ms)
    value = valuation.value(tuple(range(valuation.task_count)))
    daily, overall = _daily_bounds(settings), _overall_bounds(settings, value, now_ms)
    if settings.refill_ms is not None:
        daily["the tasks' value"] = _refilled(value, DAY_MS, settings.refill_ms)

    def amount(minor: int | None) -> str | None:
        return None if minor is None else format_minor(minor, settings.decimals)

    return {
        "campaign": terms.campaign,
        "mechanism": terms.mechanism,
        "currency": terms.currency,
        "tasks": settings.task_count,
        "resolution": settings.resolution,
        **(_whereabouts(terms.tasks) if settings.resolution is not None else {}),
        "least_task_value": amount(to_minor(min(terms.tasks.values()), settings.decimals)),
        "most_task_value": amount(to_minor(max(terms.tasks.values()), settings.decimals)),
        "total_value": amount(value),
        "most_spend": amount(min(overall.values(), default=None)),
        "bounded_by": min(overall, key=overall.__getitem__, default=None),
        "most_spend_per_day": amount(min([*daily.values(), *overall.values()]) if daily else None),
    }


def _whereabouts(cells: Collection[str]) -> dict[str, str]:
    centre, width_km, height_km = extent_of(cells)
    return {
        "centre": spelt(centre),
        "extent": f"{width_km:,.1f} km from west to east, {height_km:,.1f} km from south to north",
        "map": f"https://www.openstreetmap.org/?mlat={centre[1]:.3f}&mlon={centre[0]:.3f}",
    }


def _daily_bounds(settings: CampaignSettings) -> Bounds:
    bounds, limits = {}, settings.limits
    if settings.budget_per_day is not None:
        bounds["budget_per_day"] = settings.budget_per_day
    if limits and limits.gateways is not None and limits.paid_per_gateway is not None:
        bounds["paid_per_gateway"] = limits.paid_per_gateway * len(limits.gateways)
    return bounds


def _overall_bounds(settings: CampaignSettings, value: int, now_ms: int) -> Bounds:
    bounds = {} if settings.budget is None else {"budget": settings.budget}
    if settings.closes_ms is not None:
        opens_ms = max(now_ms, settings.opens_ms or now_ms)
        days = (settings.closes_ms - 1) // DAY_MS - opens_ms // DAY_MS + 1
        bounds |= {name: days * bound for name, bound in _daily_bounds(settings).items()}
        if settings.refill_ms is not None:
            length_ms = settings.closes_ms - opens_ms
            bounds["the tasks' value"] = _refilled(value, length_ms, settings.refill_ms)
    if settings.refill_ms is None:
        bounds["the tasks' value"] = value
    return bounds


def _refilled(value: int, length_ms: int, refill_ms: int) -> int:
    """Every task is bought at the start, and then again as fast as it regains its value."""
    return value + value * length_ms // refill_ms
