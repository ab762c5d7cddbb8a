"""The data behind the status page. It belongs to the page, and is no public interface."""

from typing import Any

import h3

from streamauction.auction.events import Decided, DecisionEvent
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor
from streamauction.offload import in_background
from streamauction.service.service import Service

_CAMPAIGNS_MAX = 200
_MAP_CELLS_MAX = 50_000
_FIRST_VIEW_CELLS_MAX = 5000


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
        "campaigns": [machine.state.status() for machine in listed],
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


def _details(service: Service, name: str) -> dict[str, Any] | None:
    shard = service.monitor.shard_of(name)
    if shard is None:
        return None
    machine, view = shard.machines[name], shard.views.get(name)
    details: dict[str, Any] = {"status": machine.state.status(), "latest": [], "covered": None}
    if view:
        decimals = machine.state.outline.decimals
        details["latest"] = [_decision(event, decimals) for event in reversed(view.latest)]
        if len(view.task_names) <= _MAP_CELLS_MAX:
            details["covered"] = "".join(["1" if done else "0" for done in view.delivered()])
    return details


def _decision(event: DecisionEvent, decimals: int) -> dict[str, Any]:
    return {
        "seq": event.seq,
        "time": format_ms(event.time_ms),
        "user": event.bid.user,
        "phase": event.phase if isinstance(event, Decided) else "deciding",
        "bid": format_minor(event.bid.amount, decimals),
        "payment": None if event.payment is None else format_minor(event.payment, decimals),
        "tasks": event.bid.tasks if len(event.bid.tasks) <= _MAP_CELLS_MAX // 50 else (),
    }
