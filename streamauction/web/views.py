"""The data behind the status page. It belongs to the page, and is no public interface."""

from collections.abc import Sequence
from itertools import islice
from math import ceil
from string import digits
from typing import Any

import h3
from msgspec.structs import replace

from streamauction.auction.events import Awarded, Decided, DecisionEvent, Delivered, Voided
from streamauction.auction.history import step_ms
from streamauction.auction.state import CampaignState
from streamauction.auction.totals import status_of
from streamauction.messages.control import CampaignStatus
from streamauction.messages.encoding import format_fine
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor
from streamauction.monitoring.page_views import ALL_TASKS, PageView, moment_shown, public_prices
from streamauction.offload import in_background
from streamauction.printable import shown_name
from streamauction.service.service import Service

_CAMPAIGNS_MAX = 200
_MAP_CELLS_MAX = 50_000
_FIRST_VIEW_CELLS_MAX = 5000
_AWARDS_SHOWN = 5
_SHADES = 5
_LOSSES = {"observing": "observed", "closed": "too late"}


async def first_view(service: Service) -> dict[str, Any]:
    """What travels inside the page, so that its first paint has data. A large map comes later."""
    view = overview(service, None)
    status = view["chosen"] and view["chosen"]["status"]
    if status and status.tasks <= _FIRST_VIEW_CELLS_MAX:
        view["shapes"] = await shapes(service, status.campaign)
    return view


def overview(service: Service, chosen: str | None) -> dict[str, Any]:
    monitor = service.monitor
    machines = monitor.recent_machines()
    if chosen is None or monitor.shard_of(chosen) is None:
        chosen = machines[0].name if machines else None
    listed = machines[:_CAMPAIGNS_MAX]
    return {
        "ready": service.ready,
        "campaigns": [_listed(machine.state) for machine in listed],
        "unlisted": len(monitor.machines) - len(listed),
        "chosen": _details(service, chosen) if chosen else None,
    }


async def shapes(service: Service, campaign: str) -> dict[str, Any]:
    """Each task's outline as (latitude, longitude) corners, where tasks are map cells."""
    shard = service.monitor.shard_of(campaign)
    view = shard.views.get(campaign) if shard else None
    if shard is None or view is None or len(view.task_names) > _MAP_CELLS_MAX:
        return {"outlines": None}
    if shard.machines[campaign].state.outline.resolution is None:
        return {"outlines": None}
    return {"outlines": await in_background(lambda: list(map(_outline, view.task_names)))}


def _outline(cell: str) -> list[tuple[float, float]]:
    return [(round(lat, 6), round(lon, 6)) for lat, lon in h3.cell_to_boundary(cell)]


def _listed(state: CampaignState) -> dict[str, Any]:
    return {"status": _status(state), "name": shown_name(state.outline.campaign)}


def _status(state: CampaignState) -> CampaignStatus:
    """Without the limits, whose lists of names may be huge."""
    return status_of(
        replace(state.outline, limits=None), state.totals, state.phase, state.undecided
    )


def _details(service: Service, name: str) -> dict[str, Any] | None:
    shard = service.monitor.shard_of(name)
    if shard is None:
        return None
    state, view = shard.machines[name].state, shard.views.get(name)
    decimals, now_ms = state.outline.decimals, moment_shown(state, service.now_ms())
    awards = islice(state.bidding.awards.values() if state.bidding else (), _AWARDS_SHOWN)
    details = _listed(state) | dict.fromkeys(["map", "history", "coverage"])
    details["latest"] = []
    details["awards"] = [_award(award, decimals) for award in awards]
    if view:
        details["latest"] = [_decision(event, decimals) for event in reversed(view.latest)]
        details["coverage"] = view.coverage(now_ms)
        details["history"] = _history(view, state, now_ms)
        if len(view.task_names) <= _MAP_CELLS_MAX:
            details["map"] = _map(view, state, now_ms)
    return details


def _map(view: PageView, state: CampaignState, now_ms: int) -> dict[str, Any]:
    """Each layer has one digit a task."""
    layers = {
        "freshness": _shades(view.freshness(ALL_TASKS, now_ms), 1),
        "reserved": "".join(["01"[reserved] for reserved in view.reserved(ALL_TASKS)]),
    }
    if (prices := public_prices(state, ALL_TASKS, now_ms)) is not None:
        top = _round_above(max(prices))
        layers["price"] = _shades(prices, top)
        layers["top_price"] = format_fine(top, state.outline.decimals)
    return layers


def _shades(amounts: Sequence[float], top: float) -> str:
    """0 for nothing at all, and then equal steps up to `top`."""
    return "".join([digits[ceil(_SHADES * amount / top)] for amount in amounts])


def _round_above(amount: int) -> int:
    """So that the legend does not change with every refresh."""
    power: int = 10 ** (len(str(amount)) - 1)
    return next(step * power for step in (1, 2, 3, 4, 5, 6, 8, 10) if step * power >= amount)


def _history(view: PageView, state: CampaignState, now_ms: int) -> dict[str, Any] | None:
    if not view.history:
        return None
    unit = 10**state.outline.decimals
    samples = [*view.history, view.sample(state, max(now_ms, view.history[-1].time_ms))]
    return {
        "opened_ms": state.bidding.account.timeline.opened_ms if state.bidding else None,
        "step_ms": step_ms(samples),
        "time_ms": [sample.time_ms for sample in samples],
        "paid": [sample.paid / unit for sample in samples],
        "reserved": [sample.reserved / unit for sample in samples],
        "lapsed": [sample.lapsed / unit for sample in samples],
        "coverage": [sample.coverage / 100 for sample in samples],
    }


def _award(award: Awarded, decimals: int) -> dict[str, Any]:
    return {
        "user": shown_name(award.bid.user),
        "reserved": format_minor(award.reserved, decimals),
        "deliver_by": format_ms(award.deliver_by_ms),
    }


def _decision(event: DecisionEvent, decimals: int) -> dict[str, Any]:
    return {
        "seq": event.seq,
        "time": format_ms(event.time_ms),
        "user": shown_name(event.bid.user),
        "outcome": _outcome(event),
        "bid": format_minor(event.bid.amount, decimals),
        "payment": None if event.payment is None else format_minor(event.payment, decimals),
        "tasks": event.bid.tasks if len(event.bid.tasks) <= _MAP_CELLS_MAX // 50 else (),
    }


def _outcome(event: DecisionEvent) -> str:
    if event.payment is not None:
        return "in part" if isinstance(event, Delivered) and event.missed else "won"
    if isinstance(event, Decided):
        return _LOSSES.get(event.phase, "lost")
    return "voided" if isinstance(event, Voided) else "lapsed"
