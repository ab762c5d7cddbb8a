"""Recomputes a campaign from its recorded inputs, and holds the journal to the result."""

from collections import deque
from collections.abc import Iterable

from pydantic_core import from_json

from streamauction.auction.entries import Entry
from streamauction.auction.machine import Machine
from streamauction.auction.sealed import SealedBids
from streamauction.books.reading import terms_of
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Arrival
from streamauction.messages.control import CampaignStatus
from streamauction.messages.money import format_minor, from_minor


class DiscrepancyError(StreamAuctionError):
    """The journal says something that its own inputs do not lead to."""


def verify(journal: Journal, campaign: str) -> CampaignStatus:
    """Raises at the first discrepancy, and otherwise returns where the campaign stands."""
    return _Recomputation(journal, campaign).run(journal.entries(campaign))


class _Recomputation:
    """Steps a fresh machine through the journal's own sequence, so entry matches entry."""

    def __init__(self, journal: Journal, campaign: str) -> None:
        self._terms = terms_of(journal, campaign)
        self._names = sorted(self._terms.tasks)
        self._made: deque[Entry] = deque()
        self._machine = Machine.prepare(self._terms, self._made.append)
        self._spend = 0

    def run(self, entries: Iterable[Entry]) -> CampaignStatus:
        for number, recorded in enumerate(entries, 1):
            if recorded.number != number:
                raise DiscrepancyError(f"entry {number} is missing")
            if not self._made:
                self._cause(recorded)
            if not self._made or self._made[0].kind != recorded.kind:
                raise DiscrepancyError(f"entry {number} ({recorded.kind}) follows from nothing")
            self._compare(recorded, self._made.popleft())
        if self._made:
            raise DiscrepancyError(f"the journal lacks its last entry ({self._made[0].kind})")
        return self._machine.status()

    def _cause(self, recorded: Entry) -> None:
        machine = self._machine
        match recorded.kind:
            case "opened":
                machine.open(recorded.body or b"", recorded.time_ms)
            case "decided" | "held":
                arrival = Arrival.model_construct(
                    campaign=recorded.campaign,
                    user=recorded.user or "",
                    bid=from_minor(recorded.bid, machine.standing.decimals),
                    tasks=[self._names[task] for task in recorded.tasks],
                )
                machine.submit(arrival, recorded.gateway, recorded.time_ms, None)
            case "observed":
                machine.tick(recorded.time_ms)
            case "closing":
                machine.close(recorded.time_ms)
            case "built" if machine.bidding and (step := machine.slow_step()):
                if isinstance(machine.bidding.rule, SealedBids):
                    # Whether a solver ran out of time is an input, so the recorded rule is used.
                    machine.bidding.rule.award_by(MECHANISMS[recorded.memo["rule"]].sealed_rule())
                built = step()
                if isinstance(machine.bidding.rule, SealedBids) and built["notice"]:
                    raise StreamAuctionError(f"cannot recompute the award: {built['notice']}")
                machine.adopt(built)
            case "settled" | "closed":
                machine.settle(1)

    def _compare(self, recorded: Entry, made: Entry) -> None:
        if recorded.seq is None and recorded.kind != "closed":
            return
        what = f"decision {recorded.seq} ({recorded.user})" if recorded.seq else "the summary"
        said, expected = from_json(recorded.body or b"{}"), from_json(made.body or b"{}")
        for key in sorted(said.keys() & expected.keys() - {"closed_at"}):
            if said[key] != expected[key]:
                raise DiscrepancyError(
                    f"{what} has {key} {said[key]}; it should be {expected[key]}"
                )
        if (recorded.seq, recorded.payment) != (made.seq, made.payment):
            raise DiscrepancyError(f"{what} is booked otherwise than it was published")
        standing = self._machine.standing
        self._spend += recorded.payment or 0
        if standing.budget is not None and self._spend > standing.budget:
            spend = format_minor(self._spend, standing.decimals)
            raise DiscrepancyError(f"{what} takes the spend to {spend}, over the budget")
