"""Recomputes a campaign from its recorded inputs, and holds the journal to the result."""

from collections import deque
from typing import assert_never

from msgspec.structs import asdict, replace
from pydantic_core import from_json

from streamauction.auction import admission, changes, events
from streamauction.auction.account import without
from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, Closed, DecisionEvent, Event, Opened, StepFinished
from streamauction.auction.machine import Machine
from streamauction.auction.sealed import SealedBids
from streamauction.auction.settings import Outline
from streamauction.auction.state import CampaignState, Snapshot
from streamauction.books.reading import opening_of
from streamauction.books.restart import Restart
from streamauction.books.spending import Spending
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.journal.codec import kind_of
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import STORED, Amendment, Campaign
from streamauction.messages.control import CampaignStatus
from streamauction.printable import shown_name

_Published = DecisionEvent | Awarded | Closed


class DiscrepancyError(StreamAuctionError):
    """The journal says something that its own inputs do not lead to."""


def verify(journal: Journal, campaign: str) -> CampaignStatus:
    """Raises at the first discrepancy, and otherwise returns where the campaign stands."""
    opened = opening_of(journal, campaign)
    if opened.number != 1:
        raise DiscrepancyError("entry 1 is missing")
    _check_opening(opened)
    origin, _ = journal.recovery(campaign)
    restart = Restart(origin) if isinstance(origin, Snapshot) else None
    recomputation, spending = _Recomputation(opened), Spending(opened.outline)
    for number, recorded in enumerate(journal.events(campaign, after=1), 2):
        if recorded.number != number:
            raise DiscrepancyError(f"entry {number} is missing")
        recomputation.match(recorded)
        if fault := spending.fault_in(recorded):
            raise DiscrepancyError(f"{_named(recorded)} {fault}")
        if restart:
            restart.follow(recorded)
    state = recomputation.finish()
    if restart and (fault := restart.fault_beside(state)):
        raise DiscrepancyError(fault)
    return state.status()


def _check_opening(opened: Opened) -> None:
    terms = Campaign.model_validate_json(opened.terms, context=STORED)
    terms = terms.model_copy(update={"decimals": opened.outline.decimals})
    if Outline.of(terms, opened.outline.resolution) != opened.outline:
        raise DiscrepancyError("the campaign is booked with other terms than it was opened with")


class _Recomputation:
    """Steps a fresh machine through the journal's own sequence, so event matches event."""

    def __init__(self, opened: Opened) -> None:
        self._made: deque[Event] = deque()
        self._machine = Machine(CampaignState.restore(opened), self._made.append)

    def match(self, recorded: Event) -> None:
        if not self._made:
            try:
                self._cause(recorded)
            except RefusedError as refusal:
                cause = f"{_named(recorded)} should have been refused: {refusal.message}"
                raise DiscrepancyError(cause) from None
        if not self._made or type(self._made[0]) is not type(recorded):
            what = f"entry {recorded.number} ({kind_of(recorded)})"
            raise DiscrepancyError(f"{what} follows from nothing")
        _compare(recorded, self._made.popleft())

    def finish(self) -> CampaignState:
        if self._made:
            raise DiscrepancyError(f"the journal lacks its last entry ({kind_of(self._made[0])})")
        return self._machine.state

    def _cause(self, recorded: Event) -> None:
        """Give the machine the input that must have led to this event."""
        machine, time_ms = self._machine, recorded.time_ms
        match recorded:
            case events.Awarded(was_held=True):
                machine.release_held(1, recorded.made_ms(machine.state.outline))
            case events.Decided(was_held=True) | events.Delivered(was_held=True):
                machine.release_held(1, time_ms)
            case events.Decided() | events.Awarded() | events.Held():
                bid = recorded.bid
                admission.check_gateway(machine.state.outline, bid.gateway, bid.user)
                machine.take(bid, time_ms)
            case events.Delivered():
                machine.tick(time_ms)
                tasks = without(recorded.bid.tasks, recorded.missed)
                sender = machine.state.outline.confirmed_by or recorded.bid.gateway
                machine.take_delivery(recorded.bid.key(machine.name), tasks, sender)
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
    if recorded == made:
        return
    if isinstance(recorded, _Published) and isinstance(made, _Published):
        said, expected = from_json(recorded.body), from_json(made.body)
        for key in sorted((said.keys() | expected.keys()) - {"closed_at"}):
            if said.get(key) != expected.get(key):
                raise DiscrepancyError(
                    f"{_named(recorded)} has {key} {said.get(key)}; "
                    f"it should be {expected.get(key)}"
                )
    booked, right = _booking(recorded), _booking(made)
    if right.get("memo") is None:
        booked.pop("memo", None)  # Format 1 has some that no rule needs any more.
    for field in (field for field in booked if booked[field] != right[field]):
        raise DiscrepancyError(f"{_named(recorded)} is booked otherwise than it follows ({field})")


def _booking(event: Event) -> dict[str, object]:
    """The clock also runs between events, so it is unknown for those that no input causes."""
    fields = asdict(event) | {"body": None}
    if isinstance(event, Closed):
        return fields | {"time_ms": None, "totals": replace(event.totals, closed_ms=None)}
    if isinstance(event, StepFinished):
        return fields | {"time_ms": None, "built": event.built | {"notice": None}}
    return fields | {"time_ms": None} if isinstance(event, events.Closing) else fields


def _named(event: Event) -> str:
    if isinstance(event, DecisionEvent):
        return f"decision {event.seq} ({shown_name(event.bid.user)})"
    if isinstance(event, Awarded):
        return f"the award in entry {event.number} ({shown_name(event.bid.user)})"
    return (
        "the summary" if isinstance(event, Closed) else f"entry {event.number} ({kind_of(event)})"
    )
