"""One campaign's state machine: inputs go in by `handle`, and events come out.

It has no clock, input or output. The caller remembers who has bid, and runs the slow steps.
"""

from collections.abc import Callable
from typing import assert_never

from streamauction.auction import admission, events
from streamauction.auction.amendments import amended, check_not_past
from streamauction.auction.bids import BidKey, TakenBid
from streamauction.auction.command_log import CommandRecord
from streamauction.auction.inputs import (
    Adopt,
    Input,
    LateDelivery,
    Open,
    Outage,
    Release,
    Sent,
    SetBack,
    TakenDelivery,
    Tick,
)
from streamauction.auction.live_campaign import LiveCampaign
from streamauction.auction.market import amount_of, fingerprint_of, task_names_of
from streamauction.auction.phases import ON_BID, Phase, Treatment
from streamauction.auction.recorder import Emit, Recorder, Replies
from streamauction.auction.sealed import SealedBids
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.mechanisms.rule import Bid, Built, Verdict
from streamauction.messages.arrival import Delivery
from streamauction.messages.campaign import Amendment
from streamauction.messages.control import Amend, Close, Pause, Resume, Void
from streamauction.messages.encoding import ReplyEncoder
from streamauction.messages.limits import SEALED_BIDS_MAX
from streamauction.messages.moments import format_ms
from streamauction.messages.plain_bids import AnyBid

_TURNED_AWAY = Verdict(payment=None, price=None, rule="closed")
_OVER_LIMIT = Verdict(payment=None, price=None, rule="over limit")


class BrokenRuleError(AssertionError):
    """A rule would pay less than the bid, or more than a budget or limit leaves."""

    def __init__(self, mechanism: str, verdict: Verdict, *, underpaid: bool) -> None:
        super().__init__(f"{mechanism} broke the {'bid' if underpaid else 'budget'}: {verdict}")
        self.underpaid = underpaid


class Machine:
    def __init__(
        self,
        state: CampaignState,
        emit: Emit,
        replies: Replies = ReplyEncoder,
        *,
        is_stored: bool = True,
    ) -> None:
        """Events that will not be stored are spared what only explains a decision afterwards."""
        self.state = state
        self._record = Recorder(state, emit, replies, is_stored=is_stored)

    def handle(self, given: Input, now_ms: int) -> None:
        """A repeat does nothing. A `RefusedError` changes nothing, beyond letting time pass."""
        state, record = self.state, self._record
        match given:
            case Sent():
                if isinstance(given.message, AnyBid):
                    self._submit(given.message, given.sender or "", given.earlier, now_ms)
                else:
                    self._deliver(given.message, given.sender, given.earlier, now_ms)
            case TakenBid():
                admission.check_gateway(state.settings, given.gateway, given.user)
                self._take(given, now_ms)
            case TakenDelivery():
                self._tick(now_ms)
                self._take_delivery(given)
            case LateDelivery(key=key):
                self._tick(now_ms)
                head, seq = record.head(), state.totals.last_seq
                record.event(events.DeliveredLate(*head, key.user, key.offer, given.sender, seq))
            case CommandRecord():
                if state.live:
                    state.now_ms = max(now_ms, state.now_ms)
                    record.event(events.Commanded(*record.head(), given))
            case SetBack():
                if state.live:
                    record.event(events.ClockSetBack(*record.head(now_ms)))
            case Tick():
                self._tick(now_ms)
            case Open():
                if state.live:
                    state.now_ms = now_ms
                    record.event(events.Opened(*record.head(), state.live.terms, state.settings))
            case Outage():
                if state.live and state.live.awards:
                    state.now_ms = max(now_ms, state.now_ms)
                    record.event(events.Interrupted(*record.head()))
                self._tick(now_ms)
            case Adopt():
                if self.slow_step():
                    record.event(events.StepFinished(*record.head(), given.built))
            case Release():
                self._release_held(given.count, now_ms)
            case Amend():
                self._amend(given.changes, now_ms)
            case Pause():
                if self._changeable(now_ms).account.timeline.paused_ms is None:
                    record.event(events.Paused(*record.head()))
            case Resume():
                if self._changeable(now_ms).account.timeline.paused_ms is not None:
                    record.event(events.Resumed(*record.head()))
            case Void():
                self._void(state.settings.key_of(given.user, given.offer), now_ms)
            case Close():  # Bids that are held are still decided, and awards still delivered.
                if state.totals.open_awards:
                    self._tick(now_ms)
                state.now_ms = max(now_ms, state.now_ms)
                self._stop_taking_bids()
            case _:
                assert_never(given)

    @property
    def name(self) -> str:
        return self.state.settings.campaign

    @property
    def can_release(self) -> bool:
        """Whether held messages wait only for a `Release`."""
        live = self.state.live
        return bool(live and live.held and live.phase is Phase.DECIDING)

    def key_of(self, message: AnyBid | Delivery) -> BidKey:
        return self.state.settings.key_of(message.user, message.offer)

    def slow_step(self) -> Callable[[], Built] | None:
        """Work that must be run, anywhere, and its result given back in an `Adopt`."""
        live = self.state.live
        return live.rule.build if live and live.phase is Phase.BUILDING else None

    def next_lapse_ms(self) -> int | None:
        """No award lapses while messages are held, as its delivery may be among them."""
        live = self.state.live
        return None if live is None or live.held else live.awards.next_lapse_ms

    def next_deadline_ms(self) -> int | None:
        """When a `Tick` next has something to do."""
        state, settings = self.state, self.state.settings
        deadlines = [self.next_lapse_ms()]
        if state.live and not state.live.closing:
            planned = (settings.opens_ms, settings.observe_until_ms, settings.closes_ms)
            deadlines += [at for at in planned if at is not None and at > state.now_ms]
        return min((at for at in deadlines if at is not None), default=None)

    def not_taking_bids(self) -> RefusedError:
        if self.state.phase is Phase.PAUSED:
            return RefusedError("paused", "the campaign is paused; bid again when it resumes")
        opens = format_ms(self.state.settings.opens_ms or 0)
        return RefusedError("not_open", f"the campaign opens at {opens}")

    def _submit(self, arrival: AnyBid, gateway: str, earlier: TakenBid | None, now_ms: int) -> None:
        settings, live = self.state.settings, self.state.live
        if settings.checks_currency_and_tasks:
            admission.check_fields(settings, arrival)
        if settings.limits and (earlier is None or earlier.gateway != gateway):
            admission.check_gateway(settings, gateway, arrival.user)
        amount = amount_of(arrival, settings.decimals)
        names = task_names_of(arrival, settings.resolution)
        fingerprint = fingerprint_of(amount, names)
        if earlier is None:
            offer = settings.offer_of(arrival.offer)
            tasks = live.market.numbered_in_order(names) if live else ()
            self._take(TakenBid(arrival.user, offer, gateway, amount, tasks, fingerprint), now_ms)
        elif earlier.fingerprint != fingerprint:
            again = "; a new bid needs a new offer" if settings.users_return else ""
            raise RefusedError("already_bid", f"this user has made a different bid{again}")

    def _take(self, bid: TakenBid, now_ms: int) -> None:
        self._tick(now_ms)
        state, record = self.state, self._record
        live, phase, now_ms = state.live, state.phase, state.now_ms
        treatment = ON_BID[phase]
        if treatment is Treatment.REFUSE:
            raise self.not_taking_bids()
        if live is None or treatment is Treatment.TURN_AWAY:
            record.decision(bid, now_ms, Phase.CLOSED, _TURNED_AWAY, was_held=False)
            return
        if state.settings.checks_currency_and_tasks and not live.closing:
            admission.check_bid(live.account, bid, now_ms)
        if treatment is Treatment.HOLD or live.held:
            self._hold(events.Held(*record.head(), bid, Phase.CLOSED if live.closing else phase))
        else:
            self._decide(live, bid, now_ms, phase, was_held=False)

    def _decide(
        self, live: LiveCampaign, bid: TakenBid, time_ms: int, phase: Phase, *, was_held: bool
    ) -> None:
        settings, cap = self.state.settings, live.account.cap(bid.user, bid.gateway, time_ms)
        verdict = live.rule.decide(Bid(bid.tasks, bid.amount), time_ms, cap)
        if (payment := verdict.payment) is not None:
            if payment < bid.amount or (cap is not None and payment > cap):
                raise BrokenRuleError(settings.mechanism, verdict, underpaid=payment < bid.amount)
            if settings.deliver_within_ms is not None:
                self._record.award(live, bid, time_ms, verdict, was_held=was_held)
                return
        self._record.decision(bid, time_ms, phase, verdict, was_held=was_held)

    def _deliver(
        self, delivery: Delivery, sender: str | None, bid: TakenBid | None, now_ms: int
    ) -> None:
        settings, key = self.state.settings, self.key_of(delivery)
        admission.check_fields(settings, delivery)
        if sender is not None:
            admission.check_deliverer(settings, sender, key.user, bid)
        if bid is None:
            raise RefusedError("unknown_bid", "no such bid has been made")
        self._tick(now_ms)
        live = self.state.live
        if live and isinstance(live.rule, SealedBids) and live.phase is not Phase.DECIDING:
            raise RefusedError("not_allowed", "the bid is sealed, and is decided at the close")
        if live is None or not live.awaits(key):
            return
        confirmer = settings.confirmed_by or bid.gateway
        if sender not in (None, confirmer):
            raise RefusedError("not_allowed", f"confirmed_by: only {confirmer} confirms deliveries")
        names = task_names_of(delivery, settings.resolution)
        tasks = live.market.delivered(names)
        if names and not tasks:
            raise RefusedError("no_tasks", "the delivery names none of the campaign's tasks")
        self._take_delivery(TakenDelivery(key, tasks, confirmer))

    def _take_delivery(self, delivery: TakenDelivery) -> None:
        live, record = self.state.live, self._record
        key, tasks, sender = delivery.key, delivery.tasks, delivery.sender
        if live and live.held:
            self._hold(events.DeliveryHeld(*record.head(), key.user, key.offer, sender, tasks))
        elif live and (award := live.awards.get(key)):
            record.delivery(award, tasks, sender, self.state.now_ms, was_held=False)

    def _hold(self, event: events.Held | events.DeliveryHeld) -> None:
        if self.state.undecided >= SEALED_BIDS_MAX:
            raise RefusedError("too_large", f"{SEALED_BIDS_MAX:,} bids are waiting")
        self._record.event(event)

    def _release_held(self, count: int, now_ms: int) -> None:
        state, live, record = self.state, self.state.live, self._record
        state.now_ms = max(now_ms, state.now_ms)
        while live and count > 0 and self.can_release:
            count -= 1
            held, time_ms = live.held[0], live.held[0].time_ms
            if isinstance(held, events.DeliveryHeld):
                award = live.awards[BidKey(held.campaign, held.user, held.offer)]
                record.delivery(award, held.tasks, held.sender, time_ms, was_held=True)
            elif held.phase == Phase.CLOSED or live.has_enough:
                record.decision(held.bid, time_ms, Phase.CLOSED, _TURNED_AWAY, was_held=True)
            elif admission.no_room_for_award(live.account, held.bid, time_ms):
                # The bid is stored, so it is too late for an error.
                record.decision(held.bid, time_ms, Phase.DECIDING, _OVER_LIMIT, was_held=True)
            else:
                phase = Phase.COLLECTING if held.phase == Phase.COLLECTING else Phase.DECIDING
                self._decide(live, held.bid, time_ms, phase, was_held=True)

    def _tick(self, now_ms: int) -> None:
        state, live = self.state, self.state.live
        if now_ms < state.now_ms:
            now_ms = state.now_ms
        if live and live.awards:
            self._lapse_until(live, now_ms)
        state.now_ms = now_ms
        closes_ms, observe_until_ms = state.settings.closes_ms, state.settings.observe_until_ms
        if closes_ms is not None and now_ms >= closes_ms:
            self._stop_taking_bids()
        elif (
            observe_until_ms is not None
            and now_ms >= observe_until_ms
            and live
            and live.phase is Phase.OBSERVING
        ):
            self._record.event(events.ObservationEnded(*self._record.head()))

    def _lapse_until(self, live: LiveCampaign, now_ms: int) -> None:
        state, closes_ms = self.state, self.state.settings.closes_ms
        while (lapse_ms := self.next_lapse_ms()) is not None and lapse_ms <= now_ms:
            if closes_ms is not None and closes_ms <= lapse_ms and not live.closing:
                state.now_ms = max(closes_ms, state.now_ms)
                self._stop_taking_bids()
            self._record.lapse(live.awards.first_due, lapse_ms)

    def _stop_taking_bids(self) -> None:
        if self.state.live and not self.state.live.closing:
            self._record.event(events.Closing(*self._record.head()))

    def _amend(self, changes: Amendment, now_ms: int) -> None:
        self._tick(now_ms)
        state, record = self.state, self._record
        market = state.live.market if state.live else None
        settings, task_changes = amended(state.settings, market, changes)
        if settings == state.settings and not task_changes:
            return
        self._changeable(now_ms)
        check_not_past(settings.closes_ms, state.now_ms)
        if settings != state.settings:
            record.event(events.Amended(*record.head(), settings))
        if task_changes:
            record.event(events.TasksChanged(*record.head(), task_changes))

    def _void(self, key: BidKey, now_ms: int) -> None:
        self._tick(now_ms)
        live = self.state.live
        if live is None or not live.awaits(key):
            raise RefusedError("unknown_bid", "there is no such open award")
        _check_not_busy(live)
        self._record.void(live.awards[key])

    def _changeable(self, now_ms: int) -> LiveCampaign:
        self._tick(now_ms)
        live = self.state.live
        if live is None or live.closing:
            raise RefusedError("not_open", "the campaign has closed")
        _check_not_busy(live)
        return live


def _check_not_busy(live: LiveCampaign) -> None:
    """A held bid is owed the terms under which it came."""
    if live.held and live.phase is not Phase.COLLECTING:
        raise RefusedError("busy", "earlier bids are still being decided; ask again in a moment")
