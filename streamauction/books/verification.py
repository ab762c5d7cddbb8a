"""Recomputes a campaign from its recorded inputs, and holds the journal to the result."""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import assert_never

from pydantic_core import from_json

from streamauction.auction import changes, events
from streamauction.auction.account import without
from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, Closed, DecisionEvent, Event, StepFinished
from streamauction.auction.machine import Machine
from streamauction.auction.sealed import SealedBids
from streamauction.auction.state import CampaignState
from streamauction.books.reading import opening_of
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.journal.codec import kind_of
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import Amendment
from streamauction.messages.control import CampaignStatus


class DiscrepancyError(StreamAuctionError):
    """The journal says something that its own inputs do not lead to."""


def verify(journal: Journal, campaign: str) -> CampaignStatus:
    """Raises at the first discrepancy, and otherwise returns where the campaign stands."""
    opened = opening_of(journal, campaign)
    if opened.number != 1:
        raise DiscrepancyError("entry 1 is missing")
    return _Recomputation(CampaignState.restore(opened)).run(journal.events(campaign, after=1))


class _Recomputation:
    """Steps a fresh machine through the journal's own sequence, so event matches event."""

    def __init__(self, state: CampaignState) -> None:
        self._made: deque[Event] = deque()
        self._machine = Machine(state, self._made.append)

    def run(self, journal: Iterator[Event]) -> CampaignStatus:
        for number, recorded in enumerate(journal, 2):
            if recorded.number != number:
                raise DiscrepancyError(f"entry {number} is missing")
            if not self._made:
                with suppress(RefusedError):
                    self._cause(recorded)
            if not self._made or type(self._made[0]) is not type(recorded):
                raise DiscrepancyError(f"entry {number} ({kind_of(recorded)}) follows from nothing")
            _compare(recorded, self._made.popleft())
        if self._made:
            raise DiscrepancyError(f"the journal lacks its last entry ({kind_of(self._made[0])})")
        return self._machine.state.status()

    def _cause(self, recorded: Event) -> None:
        """Give the machine the input that must have led to this event."""
        machine, time_ms = self._machine, recorded.time_ms
        match recorded:
            case events.Awarded(was_held=True):
                within_ms = machine.state.outline.deliver_within_ms or 0
                machine.release_held(1, recorded.deliver_by_ms - within_ms)
            case events.Decided(was_held=True) | events.Delivered(was_held=True):
                machine.release_held(1, time_ms)
            case events.Decided() | events.Awarded() | events.Held():
                machine.take(recorded.bid, time_ms)
            case events.Delivered():
                machine.tick(time_ms)
                tasks = without(recorded.bid.tasks, recorded.missed)
                machine.take_delivery(recorded.bid.key(machine.name), tasks, recorded.sender)
            case events.DeliveryHeld():
                machine.tick(time_ms)
                key = BidKey(machine.name, recorded.user, recorded.offer)
                machine.take_delivery(key, recorded.tasks, recorded.sender)
            case events.Lapsed() | events.ObservationEnded():
                machine.tick(time_ms)
            case events.Voided():
                changes.void(machine, recorded.bid.key(machine.name), time_ms)
            case events.Amended():
                changes.amend(machine, Amendment(**recorded.outline.amendable_terms()), time_ms)
            case events.Paused():
                changes.pause(machine, time_ms)
            case events.Resumed():
                changes.resume(machine, time_ms)
            case events.Interrupted():
                machine.interrupt(time_ms)
            case events.Closing():
                machine.close(time_ms)
            case events.StepFinished():
                self._build(recorded)
            case events.Opened() | events.Closed():
                pass
            case _:
                assert_never(recorded)

    def _build(self, recorded: StepFinished) -> None:
        machine, bidding = self._machine, self._machine.state.bidding
        if bidding is None or not (step := machine.slow_step()):
            return
        if isinstance(bidding.rule, SealedBids):
            # Whether a solver ran out of time is an input, so the recorded rule is used.
            bidding.rule.settle_by(MECHANISMS[recorded.built["rule"]].sealed_rule())
        built = step()
        if notice := built.get("notice"):
            raise StreamAuctionError(f"cannot recompute the winners: {notice}")
        machine.adopt(built)


def _compare(recorded: Event, made: Event) -> None:
    if isinstance(recorded, DecisionEvent) and isinstance(made, DecisionEvent):
        what = f"decision {recorded.seq} ({recorded.bid.user})"
        is_booked = (recorded.seq, recorded.payment) == (made.seq, made.payment)
    elif isinstance(recorded, Awarded) and isinstance(made, Awarded):
        what = f"the award in entry {recorded.number} ({recorded.bid.user})"
        is_booked = _booking(recorded) == _booking(made)
    elif isinstance(recorded, Closed) and isinstance(made, Closed):
        what, is_booked = "the summary", recorded.totals.spend == made.totals.spend
    else:
        return
    if recorded.body != made.body:
        said, expected = from_json(recorded.body), from_json(made.body)
        for key in sorted((said.keys() | expected.keys()) - {"closed_at"}):
            if said.get(key) != expected.get(key):
                raise DiscrepancyError(
                    f"{what} has {key} {said.get(key)}; it should be {expected.get(key)}"
                )
    if not is_booked:
        raise DiscrepancyError(f"{what} is booked otherwise than it was published")


def _booking(award: Awarded) -> tuple[object, ...]:
    return award.reserved, award.worth, award.forfeits, award.deliver_by_ms
