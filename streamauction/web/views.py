"""The data behind the status page. It belongs to the page, and is no public interface."""

import asyncio
from collections.abc import Mapping, Sequence
from itertools import islice
from math import ceil
from string import digits
from typing import Any

from msgspec.structs import replace

from streamauction.auction.bids import TakenBid
from streamauction.auction.events import Awarded, Decided, DecisionEvent, Delivered, Voided
from streamauction.auction.state import CampaignState
from streamauction.auction.totals import status_of
from streamauction.errors import StreamAuctionError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.encoding import format_fine
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor
from streamauction.monitoring.history import step_ms
from streamauction.monitoring.monitor import Watched, ahead_ms
from streamauction.monitoring.page_views import (
    MAP_TASKS_MAX,
    PageView,
    TaskMap,
    budget_gone,
    moment_shown,
    public_prices,
    with_money,
)
from streamauction.offload import in_background
from streamauction.places.map_page import outline_of
from streamauction.printable import shown_name
from streamauction.service.service import Service
from streamauction.web import reader

_CAMPAIGNS_MAX = 200
_FIRST_VIEW_CELLS_MAX = 5000
_AWARDS_SHOWN = 5
_GATEWAYS_SHOWN = 20
_WARNINGS_OF_A_KIND = 3
_READ_AGAIN_AFTER_S = 10
_SHADES = 5
_NEVER_READ = "-"
_LOSSES = {"observing": ("observed", "none wins yet"), "closed": ("too late", "after the close")}
_CAPS = {
    "budget": "budget",
    "budget_per_day": "day's budget",
    "paid_per_user": "user's limit",
    "paid_per_gateway": "gateway's limit",
}

Facts = dict[str, Any]


class Views:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._monitor = service.monitor
        self._reader = reader.JournalReader(service.broker.settings, service.data)
        self._reading: asyncio.Task[None] | None = None
        """Of a closed campaign's map and plots."""
        self._unreadable: dict[str, str] = {}

    def close(self) -> None:
        if self._reading:
            self._reading.cancel()

    async def first(self) -> Facts:
        """What travels inside the page, so that it paints with data. A large map comes later."""
        view = self.overview({})
        chosen = view["chosen"]
        if chosen and chosen["map"] and chosen["status"].tasks <= _FIRST_VIEW_CELLS_MAX:
            view["shapes"] = await self.shapes(chosen["status"].campaign)
        return view

    def overview(self, query: Mapping[str, str]) -> Facts:
        service, monitor, now_ms = self._service, self._monitor, self._service.now_ms()
        machines = monitor.recent_machines()
        name = query.get("campaign", machines[0].name if machines else None)
        shard = None if name is None else monitor.shard_of(name)
        gateways = self._gateways()
        return {
            "ready": service.ready,
            "warnings": self._warnings([machine.state for machine in machines], gateways, now_ms),
            "campaigns": [self._listed(m.state, now_ms) for m in machines[:_CAMPAIGNS_MAX]],
            "unlisted": len(monitor.machines) - len(machines[:_CAMPAIGNS_MAX]),
            "gateways": gateways[:_GATEWAYS_SHOWN],
            "more_gateways": len(gateways[_GATEWAYS_SHOWN:]),
            "counted_since": service.started_ms,
            "chosen": shard and name and self._details(shard, name, query.get("task"), now_ms),
            "missing": None if shard or name is None else self._why_missing(name),
        }

    async def shapes(self, campaign: str) -> Facts:
        """The tasks' names and, where they are map cells, their outlines."""
        shard, view = self._monitor.shard_of(campaign), self._view_of(campaign)
        tasks = view.tasks if view else None
        if shard is None or tasks is None or tasks.market.wanted_count > MAP_TASKS_MAX:
            return {"version": None, "keys": [], "names": [], "outlines": None}
        names = tasks.market.wanted_names
        are_cells = shard.machines[campaign].state.settings.resolution is not None
        return await in_background(
            lambda: {
                "version": _version(tasks),
                "keys": names,
                "names": None if are_cells else list(map(shown_name, names)),
                "outlines": list(map(outline_of, names)) if are_cells else None,
            }
        )

    async def user(self, campaign: str, user: str, skip: int) -> Facts:
        try:
            return await self._reader.ask(reader.bids_of_user, campaign, user, skip)
        except StreamAuctionError as error:
            return {"error": str(error)}

    def _view_of(self, campaign: str) -> PageView | None:
        shard = self._monitor.shard_of(campaign)
        return shard.views.get(campaign) if shard else None

    def _why_missing(self, name: str) -> str:
        if not self._service.ready:
            return f"{shown_name(name)} cannot be shown until the auctioneer is ready."
        if self._service.broker.keeps_decisions and not any(
            watched.shard.owns(name) for watched in self._monitor.shards
        ):
            return f"If there is a campaign {shown_name(name)}, another instance serves it."
        return f"There is no campaign {shown_name(name)}."

    def _gateways(self) -> list[Facts]:
        """Those that fail come first, and then the busiest."""
        counted = self._monitor.gateways
        gateways: list[Facts] = [
            {
                "name": shown_name(name) if name else "(no name)",
                "bids": counts.bids,
                "wins": counts.awards + counts.wins_on_promise,
                "lapses": counts.lapses,
                "errors": dict(counts.errors.most_common()),
                "failing": counted.failures_of(name),
            }
            for name, counts in counted.items()
        ]
        return sorted(gateways, key=lambda gateway: (not gateway["failing"], -gateway["bids"]))

    def _warnings(
        self, states: list[CampaignState], gateways: list[Facts], now_ms: int
    ) -> list[str]:
        kinds: list[list[str]] = [[], [], [], []]
        clock, ahead, money, failing = kinds
        if step := self._service.clock.unbelieved_ms:
            clock.append(
                f"The system's clock shows {format_ms(now_ms + step)[:16]}Z, which is not "
                "believed. Put it right, or restart the auctioneer if it is right."
            )
        for state in states[:_CAMPAIGNS_MAX]:
            name = state.settings.campaign
            if ahead_ms(state, now_ms):
                ahead.append(
                    f"Time stands still in {shown_name(name)}, whose journal is at "
                    f"{format_ms(state.now_ms)[:16]}Z. The log says how to put it right."
                )
            if budget_gone(state, self._view_of(name), now_ms) == "budget":
                money.append(f"The budget of {shown_name(name)} is gone.")
        failing += [
            f"The gateway {gateway['name']} lately {' and '.join(gateway['failing'])}."
            for gateway in gateways
            if gateway["failing"]
        ]
        return [warning for kind in kinds for warning in kind[:_WARNINGS_OF_A_KIND]]

    def _listed(self, state: CampaignState, now_ms: int) -> Facts:
        """Without the limits, whose lists of names may be huge."""
        name, settings = state.settings.campaign, replace(state.settings, limits=None)
        status = status_of(settings, state.totals, state.phase, state.undecided)
        status = with_money(status, state, self._view_of(name), now_ms)
        return {"status": status, "name": shown_name(name)}

    def _details(self, shard: Watched, name: str, task: str | None, now_ms: int) -> Facts:
        state, view = shard.machines[name].state, shard.views.get(name)
        decimals, now_ms = state.settings.decimals, moment_shown(state, now_ms)
        awards = islice(state.live.awards.values() if state.live else (), _AWARDS_SHOWN)
        details = self._listed(state, now_ms) | dict.fromkeys(["map", "history", "coverage"])
        details["sealed"] = MECHANISMS[state.settings.mechanism].sealed
        details["awards"] = [_award(award, decimals) for award in awards]
        details["latest"] = []
        if view is None:
            if not self._reading or self._reading.done():
                self._reading = asyncio.create_task(self._read_closed(shard, name))
            return details | {"no_map": self._unreadable.get(name, "Reading the journal…")}
        details |= {
            "description": view.description(),
            "latest": [_decision(event, decimals) for event in reversed(view.latest)],
            "coverage": view.coverage(now_ms),
            "history": _history(view, state, now_ms),
        }
        tasks = view.tasks
        if tasks and task is not None:
            details["task"] = _task(tasks, state, task, now_ms)
        if tasks is None or tasks.market.wanted_count > MAP_TASKS_MAX:
            return details | {"no_map": f"No map is drawn of over {MAP_TASKS_MAX:,} tasks."}
        return details | {"map": _map(tasks, view, state, now_ms)}

    async def _read_closed(self, shard: Watched, name: str) -> None:
        try:
            shard.views.keep_closed(name, await self._reader.ask(reader.view_at_close, name))
        except StreamAuctionError as error:
            self._unreadable = {name: str(error)}
            await asyncio.sleep(_READ_AGAIN_AFTER_S)


def _version(tasks: TaskMap) -> str:
    """It changes whenever a task is added or retired."""
    return str(hash(tasks.wanted))


def _map(tasks: TaskMap, view: PageView, state: CampaignState, now_ms: int) -> Facts:
    """Each layer has one character a task."""
    wanted = tasks.wanted
    freshness = _shades(tasks.freshness(wanted, now_ms), 1)
    if (read_ms := tasks.read_ms(wanted)) is not None:
        pairs = zip(freshness, read_ms, strict=True)
        freshness = "".join([_NEVER_READ if at is None else shade for shade, at in pairs])
    is_promised = view.latest and state.live and state.settings.deliver_within_ms is None
    offered = set(view.latest[-1].bid.tasks) if is_promised else set()
    layers: Facts = {
        "version": _version(tasks),
        "freshness": freshness,
        "reserved": "".join(["01"[reserved] for reserved in tasks.reserved(wanted)]),
        "offered": [place for place, task in enumerate(wanted) if task in offered],
    }
    if (prices := public_prices(state, wanted, now_ms)) is not None:
        top = _round_above(max(prices))
        layers["price"] = _shades(prices, top)
        layers["top_price"] = format_fine(top, state.settings.decimals)
    return layers


def _task(tasks: TaskMap, state: CampaignState, name: str, now_ms: int) -> Facts | None:
    market, decimals = tasks.market, state.settings.decimals
    if not (one := market.delivered([name]) or market.delivered([name.strip().lower()])):
        return None
    is_retired = market.task_names[one[0]] in market.retired
    prices = None if is_retired else public_prices(state, one, now_ms)
    return {
        "name": shown_name(market.task_names[one[0]]),
        "key": market.task_names[one[0]],
        "value": None if is_retired else format_minor(tasks.value_of(one[0]), decimals),
        "freshness": tasks.freshness(one, now_ms)[0],
        "read_at": (tasks.read_ms(one) or [None])[0],
        "reserved": tasks.reserved(one)[0],
        "price": prices and format_fine(prices[0], decimals),
    }


def _shades(amounts: Sequence[float], top: float) -> str:
    """0 for nothing at all, and then equal steps up to `top`."""
    return "".join([digits[ceil(_SHADES * amount / top)] for amount in amounts])


def _round_above(amount: int) -> int:
    """So that the legend does not change with every refresh."""
    power: int = 10 ** (len(str(amount)) - 1)
    return next(step * power for step in (1, 2, 3, 4, 5, 6, 8, 10) if step * power >= amount)


def _history(view: PageView, state: CampaignState, now_ms: int) -> Facts | None:
    if not view.history:
        return None
    unit = 10**state.settings.decimals
    samples = [*view.history, view.sample(state, max(now_ms, view.history[-1].time_ms))]
    return {
        "opened_ms": state.live.account.timeline.opened_ms if state.live else None,
        "step_ms": step_ms(samples),
        "time_ms": [sample.time_ms for sample in samples],
        "paid": [sample.paid / unit for sample in samples],
        "reserved": [sample.reserved / unit for sample in samples],
        "lapsed": [sample.lapsed / unit for sample in samples],
        "coverage": [sample.coverage / 100 for sample in samples],
    }


def _bidder(bid: TakenBid) -> Facts:
    names = {"user": bid.user, "offer": bid.offer, "gateway": bid.gateway}
    return {part: name and shown_name(name) for part, name in names.items()} | {
        "user_key": bid.user
    }


def _award(award: Awarded, decimals: int) -> Facts:
    return _bidder(award.bid) | {
        "reserved": format_minor(award.reserved, decimals),
        "deliver_by": format_ms(award.deliver_by_ms),
    }


def _decision(event: DecisionEvent, decimals: int) -> Facts:
    outcome, reason = _outcome(event, decimals)
    return _bidder(event.bid) | {
        "seq": event.seq,
        "time": format_ms(event.time_ms),
        "outcome": outcome,
        "reason": reason,
        "bid": format_minor(event.bid.amount, decimals),
        "payment": None if event.payment is None else format_minor(event.payment, decimals),
    }


def _outcome(event: DecisionEvent, decimals: int) -> tuple[str, str]:
    """And its reason in a few words. The user's look-up has the whole of it."""
    if isinstance(event, Voided):
        return "voided", "by the operator"
    if isinstance(event, Delivered) and event.payment is not None:
        return "won", "delivered in part" if event.missed else "delivered"
    if not isinstance(event, Decided):
        return "lapsed", "given up" if isinstance(event, Delivered) else "not delivered"
    if event.payment is not None:
        return "won", "selected"
    if event.phase in _LOSSES:
        return _LOSSES[event.phase]
    if event.capped_by and event.added_value != 0:
        return "lost", f"over the {_CAPS[event.capped_by]}"
    if event.price and event.price > 0:
        return "lost", f"price {format_minor(event.price, decimals)}"
    return "lost", "adds nothing" if event.added_value == 0 else "not selected"
