"""What the service is doing: counted for the metrics, and told in the log."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from heapq import nlargest
from itertools import islice

import structlog

from streamauction.auction.events import (
    Amended,
    Awarded,
    AwardEnd,
    Closed,
    Decided,
    Event,
    Held,
    Opened,
    Paused,
    Resumed,
    StepFinished,
    Voided,
)
from streamauction.auction.machine import Machine
from streamauction.auction.settings import Outline
from streamauction.brokers.interface import Batch
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.moments import format_ms
from streamauction.messages.replies import ErrorReply
from streamauction.service.gateway_counts import GatewayCounts
from streamauction.service.shard_state import ShardState

LATENCY_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
# Between two reports of progress, so that a flood cannot fill the log.
_LINES_OF_A_KIND_MAX = 20
_CLOSED_SHOWN = 100
_HISTORIES_MAX = 200

log = structlog.get_logger()


class Monitor:
    def __init__(self) -> None:
        self.shards: list[ShardState] = []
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

    @property
    def machines(self) -> list[Machine]:
        return [machine for shard in self.shards for machine in shard.machines.values()]

    def recent_machines(self) -> list[Machine]:
        """The open campaigns by name, and then those that closed last."""
        machines = self.machines
        still_open = sorted((m for m in machines if m.state.bidding), key=lambda m: m.name)
        closed = (machine for machine in machines if not machine.state.bidding)
        return still_open + nlargest(_CLOSED_SHOWN, closed, lambda m: m.state.totals.closed_ms or 0)

    def shard_of(self, campaign: str) -> ShardState | None:
        return next((shard for shard in self.shards if campaign in shard.machines), None)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        self.restores += 1
        try:
            yield
        finally:
            self.restores -= 1

    @contextmanager
    def watching(self, shard: ShardState) -> Iterator[None]:
        self.shards.append(shard)
        fresh = {event.campaign for event in shard.batch.events if isinstance(event, Opened)}
        resumed = [m for name, m in shard.machines.items() if m.state.bidding and name not in fresh]
        self._phases.update({machine: machine.state.phase for machine in resumed})
        for machine in resumed[:_LINES_OF_A_KIND_MAX]:
            _tell("campaign resumed", machine)
        for name in sorted({machine.state.outline.mechanism for machine in resumed}):
            _warn_if_untruthful(name)
        try:
            yield
        finally:
            self.shards.remove(shard)
            for machine in shard.machines.values():
                self._phases.pop(machine, None)
                self._progressed.pop(machine, None)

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
            elif machine.state.bidding and self._phases.get(machine) != machine.state.phase:
                _tell("phase changed" if machine in self._phases else "campaign opened", machine)
                self._phases[machine] = machine.state.phase

    def extend_histories(self, now_ms: int) -> None:
        """Time alone changes coverage, so this does not wait for events."""
        still_open = (
            (view, state)
            for shard in self.shards
            for name, view in shard.views.items()
            if (state := shard.machines[name].state).bidding
        )
        for view, state in islice(still_open, _HISTORIES_MAX):
            view.extend_history(state, now_ms)

    def report_progress(self) -> None:
        progressed, self._progressed = [m for m in self._progressed if m.state.bidding], {}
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


def _tell_change(event: Event) -> None:
    match event:
        case Amended():
            log.info("campaign amended", campaign=event.campaign, **_amendable(event.outline))
        case Paused():
            log.info("campaign paused", campaign=event.campaign)
        case Resumed():
            log.info("pause ended", campaign=event.campaign)
        case Voided(bid=bid):
            whose = {"user": bid.user, "offer": bid.offer, "gateway": bid.gateway}
            log.info("award voided", campaign=event.campaign, **whose)
        case StepFinished() if notice := event.built.get("notice"):
            log.warning(notice, campaign=event.campaign)


def _amendable(outline: Outline) -> dict[str, object]:
    """A list may hold thousands of names, so only its length is told."""
    terms = outline.amendable_terms()
    limits = terms["limits"].model_dump(mode="json", exclude_none=True) if terms["limits"] else {}
    return {
        **{n: None if terms[n] is None else f"{terms[n]:f}" for n in ("budget", "budget_per_day")},
        "closes_at": None if outline.closes_ms is None else format_ms(outline.closes_ms),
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
