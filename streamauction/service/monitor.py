"""What the service is doing: counted for the metrics, and told in the log."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from heapq import nlargest

import structlog

from streamauction.auction.machine import Machine
from streamauction.brokers.interface import Batch
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.service.desk import Desk

LATENCY_BUCKETS_S = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0)
# Between two reports of progress, so that a flood cannot fill the log.
_LINES_OF_A_KIND_MAX = 20
_CLOSED_SHOWN = 100

log = structlog.get_logger()


class Monitor:
    def __init__(self) -> None:
        self.desks: list[Desk] = []
        self.restores = 0
        self.accepted = 0
        self.rejected = 0
        self.errors: Counter[str] = Counter()
        self.latency_counts = [0] * (len(LATENCY_BUCKETS_S) + 1)
        self.latency_sum_s = 0.0
        self._phases: dict[Machine, str] = {}
        self._progressed: dict[Machine, None] = {}
        self._refusals_since_report = 0

    @property
    def machines(self) -> list[Machine]:
        return [machine for desk in self.desks for machine in desk.machines.values()]

    def recent_machines(self) -> list[Machine]:
        """The open campaigns by name, and then those that closed last."""
        machines = self.machines
        still_open = sorted((m for m in machines if m.bidding), key=lambda m: m.standing.campaign)
        closed = (machine for machine in machines if not machine.bidding)
        return still_open + nlargest(_CLOSED_SHOWN, closed, lambda m: m.standing.closed_ms or 0)

    def desk_of(self, campaign: str) -> Desk | None:
        return next((desk for desk in self.desks if campaign in desk.machines), None)

    @contextmanager
    def restoring(self) -> Iterator[None]:
        self.restores += 1
        try:
            yield
        finally:
            self.restores -= 1

    @contextmanager
    def watching(self, desk: Desk) -> Iterator[None]:
        self.desks.append(desk)
        fresh = {entry.campaign for entry in desk.batch.entries}
        resumed = [m for name, m in desk.machines.items() if m.bidding and name not in fresh]
        self._phases.update({machine: machine.phase for machine in resumed})
        for machine in resumed[:_LINES_OF_A_KIND_MAX]:
            _tell("campaign resumed", machine)
        for name in sorted({machine.standing.mechanism for machine in resumed}):
            _warn_if_untruthful(name)
        try:
            yield
        finally:
            self.desks.remove(desk)
            for machine in desk.machines.values():
                self._phases.pop(machine, None)
                self._progressed.pop(machine, None)

    def refused(self, refusal: RefusedError, gateway: str) -> None:
        self.errors[refusal.code] += 1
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
        for entry in batch.entries:
            if entry.payment is not None:
                self.accepted += 1
            elif entry.seq is not None:
                self.rejected += 1
            elif entry.kind == "opened":
                _warn_if_untruthful(entry.memo["mechanism"])
            elif entry.kind == "closed":
                closed.add(entry.campaign)
            elif entry.kind == "built" and (notice := entry.notice):
                log.warning(notice, campaign=entry.campaign)
        for machine in changed:
            self._progressed[machine] = None
            if machine.standing.campaign in closed:
                self._phases.pop(machine, None)
                _tell("campaign closed", machine)
            elif machine.bidding and self._phases.get(machine) != machine.phase:
                _tell("phase changed" if machine in self._phases else "campaign opened", machine)
                self._phases[machine] = machine.phase

    def report_progress(self) -> None:
        progressed, self._progressed = [m for m in self._progressed if m.bidding], {}
        for machine in progressed[:_LINES_OF_A_KIND_MAX]:
            _tell("progress", machine)
        if len(progressed) > _LINES_OF_A_KIND_MAX:
            log.info("progress", campaigns=len(progressed), decided=self.accepted + self.rejected)
        if self._refusals_since_report > _LINES_OF_A_KIND_MAX:
            log.info("more arrivals refused", count=self._refusals_since_report)
        self._refusals_since_report = 0


def _tell(event: str, machine: Machine) -> None:
    status = machine.status()
    log.info(
        event,
        campaign=status.campaign,
        phase=status.phase,
        decided=status.last_seq,
        expected=status.expected_arrivals,
        winners=status.winners,
        spend=f"{status.spend:f} {status.currency}",
    )


def _warn_if_untruthful(mechanism: str) -> None:
    if warning := MECHANISMS[mechanism].warning(mechanism):
        log.warning(warning)
