"""The data behind the status page. It belongs to the page, and is no public interface."""

from typing import Any

import h3

from streamauction.auction.entries import Entry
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
    if chosen is None or monitor.desk_of(chosen) is None:
        chosen = machines[0].standing.campaign if machines else None
    listed = machines[:_CAMPAIGNS_MAX]
    return {
        "ready": service.ready,
        "campaigns": [machine.status() for machine in listed],
        "unlisted": len(monitor.machines) - len(listed),
        "chosen": _details(service, chosen) if chosen else None,
    }


async def shapes(service: Service, campaign: str) -> dict[str, Any]:
    """Each task's outline as (latitude, longitude) corners, where tasks are map cells."""
    desk = service.monitor.desk_of(campaign)
    glimpse = desk.glimpses.get(campaign) if desk else None
    if desk is None or glimpse is None or len(glimpse.task_names) > _MAP_CELLS_MAX:
        return {"outlines": None}
    if desk.machines[campaign].standing.resolution is None:
        return {"outlines": None}
    return {"outlines": await in_background(lambda: list(map(_outline, glimpse.task_names)))}


def _outline(cell: str) -> list[tuple[float, float]]:
    return [(round(lat, 6), round(lon, 6)) for lat, lon in h3.cell_to_boundary(cell)]


def _details(service: Service, name: str) -> dict[str, Any] | None:
    desk = service.monitor.desk_of(name)
    if desk is None:
        return None
    machine, glimpse = desk.machines[name], desk.glimpses.get(name)
    details: dict[str, Any] = {"status": machine.status(), "latest": [], "covered": None}
    if glimpse:
        decimals = machine.standing.decimals
        details["latest"] = [_decision(entry, decimals) for entry in reversed(glimpse.latest)]
        if len(glimpse.holders) <= _MAP_CELLS_MAX:
            details["covered"] = "".join(["1" if count else "0" for count in glimpse.holders])
    return details


def _decision(entry: Entry, decimals: int) -> dict[str, Any]:
    return {
        "seq": entry.seq,
        "time": format_ms(entry.time_ms),
        "user": entry.user,
        "phase": entry.phase,
        "bid": format_minor(entry.bid, decimals),
        "payment": None if entry.payment is None else format_minor(entry.payment, decimals),
        "tasks": entry.tasks if len(entry.tasks) <= _MAP_CELLS_MAX // 50 else (),
    }
