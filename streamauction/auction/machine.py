"""One campaign's state machine: bids, deliveries and time go in, and events come out.

It has no clock, input or output. The caller remembers who has bid, and runs the slow steps.
"""

from collections.abc import Callable

from streamauction.auction import admission
from streamauction.auction.bids import BidKey, TakenBid
from streamauction.auction.events import (
    Closing,
    DeliveryHeld,
    Held,
    Interrupted,
    ObservationEnded,
    Opened,
    StepFinished,
)
from streamauction.auction.live_campaign import Bidding
from streamauction.auction.market import amount_of, fingerprint_of, task_names_of
from streamauction.auction.phases import ON_BID, Phase, Treatment
from streamauction.auction.recorder import Emit, Recorder, Replies
from streamauction.auction.sealed import SealedBids
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.mechanisms.rule import Bid, Built, Verdict
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.encoding import ReplyEncoder
from streamauction.messages.limits import SEALED_BIDS_MAX
from streamauction.messages.moments import format_ms

_TURNED_AWAY = Verdict(payment=None, price=None, rule="closed")
_OVER_LIMIT = Verdict(payment=None, price=None, rule="over limit")


class BrokenRuleError(AssertionError):
    """A rule would pay less than the bid, or more than a budget or limit leaves."""

    def __init__(self, mechanism: str, verdict: Verdict, *, underpaid: bool) -> None:
        super().__init__(f"{mechanism} broke the {'bid' if underpaid else 'budget'}: {verdict}")
        self.underpaid = underpaid


class Machine:
    """A refusal is raised as `RefusedError`. Beyond letting time pass, it changes nothing."""

    def __init__(self, state: CampaignState, emit: Emit, replies: Replies = ReplyEncoder) -> None:
        self.state = state
        self.record = Recorder(state, emit, replies)

    @property
    def name(self) -> str:
        return self.state.outline.campaign

    def open(self, now_ms: int) -> None:
        state = self.state
        if state.bidding:
            state.now_ms = now_ms
            self.record.now(Opened, terms=state.bidding.terms, outline=state.outline)

    def key_of(self, message: Arrival | Delivery) -> BidKey:
        outline = self.state.outline
        return BidKey(outline.campaign, message.user, admission.offer_of(outline, message))

    def submit(self, arrival: Arrival, gateway: str, now_ms: int, earlier: TakenBid | None) -> None:
        """`earlier` is the bid that was taken under the same key, if any. A repeat does nothing."""
        outline, bidding, offer = self.state.outline, self.state.bidding, None
        if outline.is_strict:
            admission.check_fields(outline, arrival)
            if earlier is None or earlier.gateway != gateway:
                admission.check_gateway(outline, gateway, arrival.user)
            offer = admission.offer_of(outline, arrival)
        amount = amount_of(arrival, outline.decimals)
        names = task_names_of(arrival, outline.resolution)
        fingerprint = fingerprint_of(amount, names)
        if earlier is None:
            tasks = bidding.market.numbered_in_order(names) if bidding else ()
            self.take(TakenBid(arrival.user, offer, gateway, amount, tasks, fingerprint), now_ms)
        elif earlier.fingerprint != fingerprint:
            again = "; a new bid needs a new offer" if outline.users_return else ""
            raise RefusedError("already_bid", f"this user has made a different bid{again}")

    def take(self, bid: TakenBid, now_ms: int) -> None:
        """A bid that has not come before."""
        self.tick(now_ms)
        state = self.state
        bidding, phase, now_ms = state.bidding, state.phase, state.now_ms
        treatment = ON_BID[phase]
        if treatment is Treatment.REFUSE:
            raise self.not_taking_bids()
        if bidding is None or treatment is Treatment.TURN_AWAY:
            self.record.decision(bid, now_ms, False, Phase.CLOSED, _TURNED_AWAY)
            return
        if state.outline.is_strict and not bidding.closing:
            admission.check_bid(bidding.account, bid, now_ms)
        if treatment is Treatment.HOLD or bidding.held:
            self._check_room_to_hold()
            self.record.now(Held, bid=bid, phase=Phase.CLOSED if bidding.closing else phase)
        else:
            self._decide(bidding, bid, now_ms, False, phase)

    def not_taking_bids(self) -> RefusedError:
        if self.state.phase is Phase.PAUSED:
            return RefusedError("paused", "the campaign is paused; bid again when it resumes")
        opens = format_ms(self.state.outline.opens_ms or 0)
        return RefusedError("not_open", f"the campaign opens at {opens}")

    def deliver(
        self, delivery: Delivery, sender: str | None, now_ms: int, bid: TakenBid | None
    ) -> None:
        """`bid` is the one that it is for. If that already has its decision, nothing happens.

        Offline, a `sender` of None stands for the right one.
        """
        outline, key = self.state.outline, self.key_of(delivery)
        admission.check_fields(outline, delivery)
        if sender is not None:
            admission.check_deliverer(outline, sender, key.user, bid)
        if bid is None:
            raise RefusedError("unknown_bid", "no such bid has been made")
        self.tick(now_ms)
        bidding = self.state.bidding
        if bidding and isinstance(bidding.rule, SealedBids) and bidding.phase is not Phase.DECIDING:
            raise RefusedError("not_allowed", "the bid is sealed, and is decided at the close")
        if bidding is None or not (key in bidding.awards or key in bidding.held_bids):
            return
        confirmer = bid.gateway if outline.confirmed_by is None else outline.confirmed_by
        if sender not in (None, confirmer):
            raise RefusedError("not_allowed", f"confirmed_by: only {confirmer} confirms deliveries")
        names = task_names_of(delivery, outline.resolution)
        tasks = bidding.market.numbered_in_order(names)
        if names and not tasks:
            raise RefusedError("no_tasks", "the delivery names none of the campaign's tasks")
        self.take_delivery(key, tasks, confirmer)

    def take_delivery(self, key: BidKey, tasks: Tasks, sender: str) -> None:
        """For an open award, or for a bid that is held."""
        bidding = self.state.bidding
        if bidding and bidding.held:
            self._check_room_to_hold()
            self.record.now(
                DeliveryHeld, user=key.user, offer=key.offer, sender=sender, tasks=tasks
            )
        elif bidding and (award := bidding.awards.get(key)):
            self.record.delivery(award, tasks, sender, self.state.now_ms, False)

    def next_lapse_ms(self) -> int | None:
        """No award lapses while messages are held, as its delivery may be among them."""
        bidding = self.state.bidding
        return None if bidding is None or bidding.held else bidding.awards.next_lapse_ms

    def next_deadline_ms(self) -> int | None:
        """When `tick` next has something to do."""
        state, outline = self.state, self.state.outline
        deadlines = [self.next_lapse_ms()]
        if state.bidding and not state.bidding.closing:
            planned = (outline.opens_ms, outline.observe_until_ms, outline.closes_ms)
            deadlines += [at for at in planned if at is not None and at > state.now_ms]
        return min((at for at in deadlines if at is not None), default=None)

    def tick(self, now_ms: int) -> None:
        """Let time pass. Awards lapse at their own times, however seldom this is called."""
        state, bidding = self.state, self.state.bidding
        if now_ms < state.now_ms:
            now_ms = state.now_ms
        if bidding and bidding.awards:
            self._lapse_until(bidding, now_ms)
        state.now_ms = now_ms
        closes_ms, observe_until_ms = state.outline.closes_ms, state.outline.observe_until_ms
        if closes_ms is not None and now_ms >= closes_ms:
            self._stop_taking_bids()
        elif (
            observe_until_ms is not None
            and now_ms >= observe_until_ms
            and bidding
            and bidding.phase is Phase.OBSERVING
        ):
            self.record.now(ObservationEnded)

    def interrupt(self, now_ms: int) -> None:
        """Let time pass in which no delivery could be heard. It costs no user its award."""
        state = self.state
        if state.bidding and state.bidding.awards:
            state.now_ms = max(now_ms, state.now_ms)
            self.record.now(Interrupted)
        self.tick(now_ms)

    def close(self, now_ms: int) -> None:
        """Take no more bids. Those that are held are still decided, and awards still delivered."""
        if self.state.totals.open_awards:
            self.tick(now_ms)
        self.state.now_ms = max(now_ms, self.state.now_ms)
        self._stop_taking_bids()

    def slow_step(self) -> Callable[[], Built] | None:
        """Work that must be run, anywhere, and its result given to `adopt`."""
        bidding = self.state.bidding
        return bidding.rule.build if bidding and bidding.phase is Phase.BUILDING else None

    def adopt(self, built: Built) -> None:
        if self.slow_step():
            self.record.now(StepFinished, built=built)

    def release_held(self, count_max: int, now_ms: int) -> bool:
        """Take up some held messages, oldest first. True says that more can be taken at once."""
        state, bidding = self.state, self.state.bidding
        state.now_ms = max(now_ms, state.now_ms)
        while bidding and bidding.held and bidding.phase is Phase.DECIDING:
            if count_max == 0:
                return True
            count_max -= 1
            self._release(bidding, bidding.held[0])
        return False

    def _release(self, bidding: Bidding, held: Held | DeliveryHeld) -> None:
        record, time_ms = self.record, held.time_ms
        if isinstance(held, DeliveryHeld):
            award = bidding.awards[BidKey(held.campaign, held.user, held.offer)]
            record.delivery(award, held.tasks, held.sender, time_ms, True)
        elif held.phase == Phase.CLOSED or bidding.has_enough:
            record.decision(held.bid, time_ms, True, Phase.CLOSED, _TURNED_AWAY)
        elif admission.no_room_for_award(bidding.account, held.bid, time_ms):
            # The bid is stored, so it is too late for an error.
            record.decision(held.bid, time_ms, True, Phase.DECIDING, _OVER_LIMIT)
        else:
            phase = Phase.COLLECTING if held.phase == Phase.COLLECTING else Phase.DECIDING
            self._decide(bidding, held.bid, time_ms, True, phase)

    def _decide(
        self, bidding: Bidding, bid: TakenBid, time_ms: int, was_held: bool, phase: Phase
    ) -> None:
        outline, cap = self.state.outline, bidding.account.cap(bid.user, bid.gateway, time_ms)
        verdict = bidding.rule.decide(Bid(bid.tasks, bid.amount), time_ms, cap)
        if (payment := verdict.payment) is not None:
            if payment < bid.amount or (cap is not None and payment > cap):
                raise BrokenRuleError(outline.mechanism, verdict, underpaid=payment < bid.amount)
            if outline.deliver_within_ms is not None:
                self.record.award(bidding, bid, time_ms, was_held, verdict)
                return
        self.record.decision(bid, time_ms, was_held, phase, verdict)

    def _lapse_until(self, bidding: Bidding, now_ms: int) -> None:
        state, closes_ms = self.state, self.state.outline.closes_ms
        while (lapse_ms := self.next_lapse_ms()) is not None and lapse_ms <= now_ms:
            if closes_ms is not None and closes_ms <= lapse_ms and not bidding.closing:
                state.now_ms = max(closes_ms, state.now_ms)
                self._stop_taking_bids()
            self.record.lapse(bidding.awards.oldest, lapse_ms)

    def _stop_taking_bids(self) -> None:
        if self.state.bidding and not self.state.bidding.closing:
            self.record.now(Closing)

    def _check_room_to_hold(self) -> None:
        if self.state.undecided >= SEALED_BIDS_MAX:
            raise RefusedError("too_large", f"{SEALED_BIDS_MAX:,} bids are waiting")
