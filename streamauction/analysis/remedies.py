"""Terms to try against a lie, with values that suit the honest trace."""

from collections.abc import Callable
from datetime import datetime
from decimal import Decimal

from streamauction.analysis.gateway_lies import largest_bid
from streamauction.analysis.scene import with_limits
from streamauction.analysis.trace import Trace
from streamauction.messages.campaign import Limits
from streamauction.messages.durations import format_duration_ms, read_duration
from streamauction.messages.moments import format_ms

Remedy = dict[str, str | int | bool]
"""Terms and limits, spelt as in a campaign file."""

_MINUTE_MS = 60_000
_ROUND_MINUTES = (1, 5, 10, 30, 60, 120)
_DELIVERY_SHARE = 1 / 50
"""Of the trace's length."""
_HELD_SHARE = 1 / 20
"""Of the campaign's value."""
_READERS: dict[str, Callable[[str], object]] = {
    "mechanism": str,
    "closes_at": datetime.fromisoformat,
    "deliver_within": read_duration,
}


def remedy_for(trace: Trace, names: tuple[str, ...]) -> Remedy:
    """Those of the named terms that the campaign lacks. It is empty if they cannot be had."""
    campaign, limits, offers = trace.campaign, trace.campaign.limits or Limits(), trace.offers
    remedy: Remedy = {}
    if "tariff" in names and campaign.mechanism != "tariff":
        remedy["mechanism"] = "tariff"
        if campaign.refill is None and campaign.closes_at is None:
            remedy["closes_at"] = format_ms(offers[-1].time_ms + 1)
    if "deliver_within" in names and campaign.deliver_within is None:
        share_ms = _DELIVERY_SHARE * (offers[-1].time_ms - offers[0].time_ms)
        minutes = max([1, *(m for m in _ROUND_MINUTES if m * _MINUTE_MS <= share_ms)])
        remedy["deliver_within"] = format_duration_ms(minutes * _MINUTE_MS)
    if trace.objection_to(**remedy):
        return {}
    if "tasks_per_bid" in names and (size := largest_bid(trace)) < (limits.tasks_per_bid or 2**62):
        remedy["tasks_per_bid"] = size
    if "own_users" in names and not limits.own_users:
        remedy["own_users"] = True
    if "held_per_gateway" in names:
        held = trace.money(_held(trace))
        if limits.held_per_gateway is None or Decimal(held) < limits.held_per_gateway:
            remedy["held_per_gateway"] = held
    return remedy


def remedied(trace: Trace, remedy: Remedy) -> Trace:
    limits = Limits.model_validate({k: v for k, v in remedy.items() if k in Limits.model_fields})
    terms = {key: read(str(remedy[key])) for key, read in _READERS.items() if key in remedy}
    return with_limits(trace.under(**terms), **{k: v for k, v in limits if v is not None})


def _held(trace: Trace) -> int:
    """Below the value of a bid, the limit would stop that bid whoever sent it."""
    value = trace.valuation.value
    share = int(_HELD_SHARE * value(tuple(range(trace.outline.task_count))))
    return max(share, *(value(offer.bid.tasks) for offer in trace.offers))
