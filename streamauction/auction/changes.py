"""What an operator may do to a live campaign. Doing any of it twice does no more than once."""

from streamauction.auction.bids import BidKey, TakenBid
from streamauction.auction.events import Amended, Paused, Resumed
from streamauction.auction.live_campaign import Bidding
from streamauction.auction.machine import Machine
from streamauction.auction.phases import Phase
from streamauction.auction.settings import Outline
from streamauction.auction.totals import length_of
from streamauction.errors import RefusedError
from streamauction.messages.campaign import Amendment, Campaign
from streamauction.messages.moments import format_ms, from_optional_ms
from streamauction.messages.parsing import validate


def amend(machine: Machine, changes: Amendment, now_ms: int) -> None:
    machine.tick(now_ms)
    state = machine.state
    amended = _amended(state.outline, changes)
    if amended == state.outline:
        return
    _changeable(machine)
    closes_ms = amended.closes_ms
    if closes_ms is not None and closes_ms <= state.now_ms:
        raise RefusedError("malformed", f"closes_at: {format_ms(closes_ms)} has passed")
    machine.record.now(Amended, outline=amended)


def pause(machine: Machine, now_ms: int) -> None:
    machine.tick(now_ms)
    if _changeable(machine).account.timeline.paused_ms is None:
        machine.record.now(Paused)


def resume(machine: Machine, now_ms: int) -> None:
    machine.tick(now_ms)
    if _changeable(machine).account.timeline.paused_ms is not None:
        machine.record.now(Resumed)


def void(machine: Machine, key: BidKey, now_ms: int) -> bool:
    """End an open award unpaid. False says that there is none."""
    machine.tick(now_ms)
    bidding = machine.state.bidding
    if bidding is None or not (key in bidding.awards or key in bidding.held_bids):
        return False
    _check_not_busy(bidding)
    machine.record.void(bidding.awards[key])
    return True


def open_awards_of(machine: Machine, user: str) -> list[TakenBid]:
    awards = machine.state.bidding.awards.values() if machine.state.bidding else ()
    return [award.bid for award in awards if award.bid.user == user]


def _changeable(machine: Machine) -> Bidding:
    bidding = machine.state.bidding
    if bidding is None or bidding.closing:
        raise RefusedError("not_open", "the campaign has closed")
    _check_not_busy(bidding)
    return bidding


def _check_not_busy(bidding: Bidding) -> None:
    """A held bid is owed the terms under which it came."""
    if bidding.held and bidding.phase is not Phase.COLLECTING:
        raise RefusedError("busy", "earlier bids are still being decided; ask again in a moment")


def _amended(outline: Outline, changes: Amendment) -> Outline:
    """Held to the same rules as a new campaign, on which the tasks have no bearing."""
    terms = {
        "campaign": outline.campaign,
        "currency": outline.currency,
        "decimals": outline.decimals,
        "mechanism": outline.mechanism,
        "tasks": {"any": 0},
        "observe": 0,
        "opens_at": from_optional_ms(outline.opens_ms),
        "observe_until": from_optional_ms(outline.observe_until_ms),
        "refill": length_of(outline.refill_ms),
    }
    return outline.amended_to(
        validate(Campaign, terms | outline.amendable_terms() | changes.given())
    )
