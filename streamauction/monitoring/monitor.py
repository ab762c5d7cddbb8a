"""What the service is doing: counted for the metrics, and told in the log."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from heapq import nlargest
from itertools import islice
from operator import sub
from typing import Protocol

import structlog

from streamauction.auction.events import (
    Amended,
    Awarded,
    AwardEnd,
    ClockSetBack,
    Closed,
    Decided,
    Event,
    Held,
    Opened,
    Paused,
    Resumed,
    StepFinished,
    TasksChanged,
    Voided,
)
from streamauction.auction.machine import Machine
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.state import CampaignState
from streamauction.brokers.interface import Batch, Shard
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.durations import HOUR_MS
from streamauction.messages.moments import format_ms
from streamauction.messages.replies import ErrorReply
from streamauction.monitoring.page_views import PageView, PageViews, budget_gone

LATENCY_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
# Between two reports of progress, so that a flood cannot fill the log.
_LINES_OF_A_KIND_MAX = 20
_CLOSED_SHOWN = 100
CAMPAIGNS_FOLLOWED = 200
_AHEAD_MAX_MS = 300_000
"""A campaign whose time is further ahead of the clock has met a wrong one."""
_RECENT_MS = HOUR_MS
_NOT_THE_GATEWAYS_FAULT = ("busy", "paused", "not_open")
_AHEAD = (
    "the journal is far ahead of the clock, so nothing lapses, refills or is renewed; put the "
    "clock right or, if it is right, restart with --confirm-date and today's date"
)
_GONE = {"budget": "the budget is gone", "budget_per_day": "the day's budget is gone"}
OTHERS = "(others)"
NAMES_MAX = 500
# On Kafka anybody can make names up. Those that are only refused must leave room for real ones.
REFUSED_NAMES_MAX = 100

log = structlog.get_logger()


class Watched(Protocol):
    """A shard that is being served."""

    shard: Shard
    machines: dict[str, Machine]
    views: PageViews
    batch: Batch


@dataclass(slots=True)
class Counts:
    bids: int = 0
    awards: int = 0
    wins_on_promise: int = 0
    deliveries: int = 0
    lapses: int = 0
    errors: Counter[str] = field(default_factory=Counter)

    def faults(self) -> tuple[int, int, int, int]:
        """Lapses and refusals, each followed by what it is held against."""
        excused = sum(self.errors[code] for code in _NOT_THE_GATEWAYS_FAULT)
        return self.lapses, self.deliveries, self.errors.total() - excused, self.bids


class GatewayCounts(dict[str, Counts]):
    """Looking a gateway up gives it counts of its own, while there is room."""

    def __init__(self) -> None:
        super().__init__()
        self._first_refused = 0
        self._marks: deque[tuple[int, dict[str, tuple[int, ...]]]] = deque(maxlen=2)

    def __missing__(self, gateway: str) -> Counts:
        return self.setdefault(gateway if len(self) < NAMES_MAX else OTHERS, Counts())

    def count_error(self, gateway: str, code: str) -> None:
        if gateway not in self:
            self._first_refused += 1
            if self._first_refused > REFUSED_NAMES_MAX:
                gateway = OTHERS
        self[gateway].errors[code] += 1

    def mark(self, now_ms: int) -> None:
        if not self._marks or abs(now_ms - self._marks[-1][0]) >= _RECENT_MS:
            self._marks.append((now_ms, {name: counts.faults() for name, counts in self.items()}))

    def failures_of(self, gateway: str) -> list[str]:
        """In the last hour or two, by the same measures as the alerts."""
        before = self._marks[0][1].get(gateway) if len(self._marks) > 1 else None
        lapses, deliveries, refusals, bids = map(sub, self[gateway].faults(), before or [0] * 4)
        failures = []
        if lapses >= max(5, deliveries):
            failures.append(f"let {lapses:,} of {lapses + deliveries:,} awards lapse")
        if refusals >= max(10, bids):
            failures.append(f"had {refusals:,} messages refused")
        return failures


class Monitor:
    def __init__(self) -> None:
        self.shards: list[Watched] = []
        self.restores = 0
        self.accepted = 0
        self.rejected = 0
        self.errors: Counter[str] = Counter()
        self.gateways = GatewayCounts()
        self.latency_counts = [0] * (len(LATENCY_BUCKETS_S) + 1)
        self.latency_sum_s = 0.0
        self._phases: dict[Machine, str] = {}
        self._progressed: dict[Machine, None] = {}
        self._refusals_since_report = 0
        self._troubles: dict[Machine, list[str]] = {}
        """Those that the log has told of, and that still last."""

    @property
    def machines(self) -> list[Machine]:
        return [machine for shard in self.shards for machine in shard.machines.values()]

    def recent_machines(self) -> list[Machine]:
        """The open campaigns by name, and then those that closed last."""
        machines = self.machines
        still_open = sorted((m for m in machines if m.state.live), key=lambda m: m.name)
        closed = (machine for machine in machines if not machine.state.live)
        return still_open + nlargest(_CLOSED_SHOWN, closed, lambda m: m.state.totals.closed_ms or 0)

    def shard_of(self, campaign: str) -> Watched | None:
        return next((shard for shard in self.shards if campaign in shard.machines), None)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        self.restores += 1
        try:
            yield
        finally:
            self.restores -= 1

    @contextmanager
    def watching(self, shard: Watched) -> Iterator[None]:
        self.shards.append(shard)
        fresh = {event.campaign for event in shard.batch.events if isinstance(event, Opened)}
        resumed = [m for name, m in shard.machines.items() if m.state.live and name not in fresh]
        self._phases.update({machine: machine.state.phase for machine in resumed})
        for machine in resumed[:_LINES_OF_A_KIND_MAX]:
            _tell("campaign resumed", machine)
        for name in sorted({machine.state.settings.mechanism for machine in resumed}):
            _warn_if_untruthful(name)
        try:
            yield
        finally:
            self.shards.remove(shard)
            for machine in shard.machines.values():
                self._phases.pop(machine, None)
                self._progressed.pop(machine, None)
                self._troubles.pop(machine, None)

    def refused(self, refusal: ErrorReply, gateway: str) -> None:
        self.errors[refusal.code] += 1
        self.gateways.count_error(gateway, refusal.code)
        self._refusals_since_report += 1
        if self._refusals_since_report <= _LINES_OF_A_KIND_MAX:
            log.info(
                "arrival refused",
                code=refusal.code,
                cause=refusal.message,
                campaign=refusal.campaign,
                user=refusal.user,
                gateway=gateway,
            )

    def committed(self, batch: Batch, changed: Sequence[Machine], duration_s: float) -> None:
        self.latency_counts[bisect_left(LATENCY_BUCKETS_S, duration_s)] += len(batch.handled)
        self.latency_sum_s += duration_s * len(batch.handled)
        closed = set()
        for event in batch.events:
            if isinstance(event, Decided):
                self.gateways[event.bid.gateway].bids += not event.was_held
                if event.payment is None:
                    self.rejected += 1
                else:
                    self.accepted += 1
                    self.gateways[event.bid.gateway].wins_on_promise += 1
            elif isinstance(event, Held | Awarded | AwardEnd):
                self._count(event)
            elif isinstance(event, Closed):
                closed.add(event.campaign)
            else:
                _tell_change(event)
        for machine in changed:
            self._progressed[machine] = None
            if machine.name in closed:
                self._phases.pop(machine, None)
                _tell("campaign closed", machine)
            elif machine.state.live and self._phases.get(machine) != machine.state.phase:
                _tell("phase changed" if machine in self._phases else "campaign opened", machine)
                self._phases[machine] = machine.state.phase

    def followed(self) -> Iterator[tuple[Machine, PageView]]:
        """The open campaigns that have plots and a metric of their coverage."""
        still_open = (
            (machine, view)
            for shard in self.shards
            for name, view in shard.views.items()
            if (machine := shard.machines[name]).state.live
        )
        return islice(still_open, CAMPAIGNS_FOLLOWED)

    def pass_time(self, now_ms: int) -> None:
        """Time alone changes coverage and renews a budget, so this does not wait for events."""
        self.gateways.mark(now_ms)
        for machine, view in self.followed():
            view.extend_history(machine.state, now_ms)
            self.check(machine, view, now_ms)

    def check(self, machine: Machine, view: PageView | None, now_ms: int) -> None:
        """Tell the log of what keeps a campaign from buying, once as it begins."""
        state, told = machine.state, self._troubles.pop(machine, [])
        troubles = []
        if gone := budget_gone(state, view, now_ms):
            troubles.append(gone)
            if gone not in told:
                log.warning(_GONE[gone], campaign=machine.name)
        if ahead_ms(state, now_ms):
            troubles.append(_AHEAD)
            if _AHEAD not in told:
                times = {"journal": format_ms(state.now_ms), "clock": format_ms(now_ms)}
                log.error(_AHEAD, campaign=machine.name, **times)
        if troubles:
            self._troubles[machine] = troubles

    def report_progress(self) -> None:
        progressed, self._progressed = [m for m in self._progressed if m.state.live], {}
        for machine in progressed[:_LINES_OF_A_KIND_MAX]:
            _tell("progress", machine)
        if len(progressed) > _LINES_OF_A_KIND_MAX:
            log.info("progress", campaigns=len(progressed), decided=self.accepted + self.rejected)
        if self._refusals_since_report > _LINES_OF_A_KIND_MAX:
            log.info("more arrivals refused", count=self._refusals_since_report)
        self._refusals_since_report = 0

    def _count(self, event: Held | Awarded | AwardEnd) -> None:
        counts = self.gateways[event.bid.gateway]
        if isinstance(event, Held):
            counts.bids += 1
        elif isinstance(event, Awarded):
            counts.bids += not event.was_held
            counts.awards += 1
        elif event.payment is not None:
            self.accepted += 1
            counts.deliveries += 1
        else:
            self.rejected += 1
            if isinstance(event, Voided):
                _tell_change(event)
            else:
                counts.lapses += 1


def ahead_ms(state: CampaignState, now_ms: int) -> int:
    """Zero, unless an open campaign's time is far ahead of the clock."""
    return state.now_ms - now_ms if state.live and state.now_ms > now_ms + _AHEAD_MAX_MS else 0


def _tell_change(event: Event) -> None:
    match event:
        case Amended():
            log.info("campaign amended", campaign=event.campaign, **_amendable(event.settings))
        case TasksChanged():
            log.info("tasks changed", campaign=event.campaign, count=len(event.changes))
        case ClockSetBack():
            log.warning("campaign set back", campaign=event.campaign, to=format_ms(event.time_ms))
        case Paused():
            log.info("campaign paused", campaign=event.campaign)
        case Resumed():
            log.info("pause ended", campaign=event.campaign)
        case Voided(bid=bid):
            whose = {"user": bid.user, "offer": bid.offer, "gateway": bid.gateway}
            log.info("award voided", campaign=event.campaign, **whose)
        case StepFinished() if notice := event.built.get("notice"):
            log.warning(notice, campaign=event.campaign)


def _amendable(settings: CampaignSettings) -> dict[str, object]:
    """A list may hold thousands of names, so only its length is told."""
    terms = settings.amendable_terms()
    limits = terms["limits"].model_dump(mode="json", exclude_none=True) if terms["limits"] else {}
    return {
        **{n: None if terms[n] is None else f"{terms[n]:f}" for n in ("budget", "budget_per_day")},
        "closes_at": None if settings.closes_ms is None else format_ms(settings.closes_ms),
        "limits": {n: len(v) if isinstance(v, list) else v for n, v in limits.items()},
    }


def _tell(event: str, machine: Machine) -> None:
    status = machine.state.status()
    unpaid = {"reserved": status.reserved, "lapsed": status.lapsed}
    log.info(
        event,
        campaign=status.campaign,
        phase=status.phase,
        decided=status.last_seq,
        expected=status.expected_arrivals,
        winners=status.winners,
        spend=f"{status.spend:f} {status.currency}",
        **{
            name: f"{part:f} {status.currency}" for name, part in unpaid.items() if part is not None
        },
    )


def _warn_if_untruthful(mechanism: str) -> None:
    if warning := MECHANISMS[mechanism].warning(mechanism):
        log.warning(warning)
