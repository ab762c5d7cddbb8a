"""What a campaign could cost, before it is opened."""

from streamauction.auction.market import Market
from streamauction.auction.settings import Outline
from streamauction.errors import RefusedError
from streamauction.messages.campaign import Campaign
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor

Bounds = dict[str, int]
"""Each term that bounds the spend, with that bound."""


def outlook_of(terms: Campaign, now_ms: int) -> dict[str, object]:
    """The bounds rest on this: no mechanism pays more for tasks than they are worth."""
    market = Market(terms)
    outline, valuation = Outline.of(terms, market.resolution), market.terms.valuation
    if outline.closes_ms is not None and outline.closes_ms <= now_ms:
        raise RefusedError("malformed", f"closes_at: {format_ms(outline.closes_ms)} has passed")
    value = valuation.value(tuple(range(valuation.task_count)))
    daily, overall = _daily_bounds(outline), _overall_bounds(outline, value, now_ms)
    if outline.refill_ms is not None:
        daily["the tasks' value"] = _refilled(value, DAY_MS, outline.refill_ms)

    def amount(minor: int | None) -> str | None:
        return None if minor is None else format_minor(minor, outline.decimals)

    return {
        "campaign": terms.campaign,
        "mechanism": terms.mechanism,
        "currency": terms.currency,
        "tasks": outline.task_count,
        "resolution": outline.resolution,
        "total_value": amount(value),
        "most_spend": amount(min(overall.values(), default=None)),
        "bounded_by": min(overall, key=overall.__getitem__, default=None),
        "most_spend_per_day": amount(min([*daily.values(), *overall.values()]) if daily else None),
    }


def _daily_bounds(outline: Outline) -> Bounds:
    bounds, limits = {}, outline.limits
    if outline.budget_per_day is not None:
        bounds["budget_per_day"] = outline.budget_per_day
    if limits and limits.gateways is not None and limits.paid_per_gateway is not None:
        bounds["paid_per_gateway"] = limits.paid_per_gateway * len(limits.gateways)
    return bounds


def _overall_bounds(outline: Outline, value: int, now_ms: int) -> Bounds:
    bounds = {} if outline.budget is None else {"budget": outline.budget}
    if outline.closes_ms is not None:
        opens_ms = max(now_ms, outline.opens_ms or now_ms)
        days = (outline.closes_ms - 1) // DAY_MS - opens_ms // DAY_MS + 1
        bounds |= {name: days * bound for name, bound in _daily_bounds(outline).items()}
        if outline.refill_ms is not None:
            length_ms = outline.closes_ms - opens_ms
            bounds["the tasks' value"] = _refilled(value, length_ms, outline.refill_ms)
    if outline.refill_ms is None:
        bounds["the tasks' value"] = value
    return bounds


def _refilled(value: int, length_ms: int, refill_ms: int) -> int:
    """Every task is bought at the start, and then again as fast as it regains its value."""
    return value + value * length_ms // refill_ms
