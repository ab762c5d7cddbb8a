"""Turns what a machine has settled on into the campaign's next event."""

from collections.abc import Callable

from msgspec.structs import replace

from streamauction.auction.account import Account, payment_for
from streamauction.auction.bids import TakenBid, without
from streamauction.auction.events import (
    Awarded,
    Closed,
    Decided,
    Delivered,
    Event,
    FinalTerms,
    Lapsed,
    Voided,
)
from streamauction.auction.live_campaign import LiveCampaign
from streamauction.auction.phases import Phase
from streamauction.auction.state import CampaignState
from streamauction.auction.totals import summary_of
from streamauction.mechanisms.rule import Verdict
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages.encoding import ReplyEncoder

Emit = Callable[[Event], None]
Replies = type[ReplyEncoder]


class Recorder:
    """Each event is numbered, applied to the state and then emitted."""

    def __init__(
        self, state: CampaignState, emit: Emit, replies: Replies, *, is_stored: bool
    ) -> None:
        settings = state.settings
        self._state = state
        self._emit = emit
        self._is_stored = is_stored
        self._campaign = settings.campaign
        self._encoder = replies(settings.campaign, settings.currency, settings.decimals)

    def head(self, time_ms: int | None = None) -> tuple[str, int, int]:
        """The first three fields of the next event."""
        state = self._state
        return self._campaign, state.number + 1, state.now_ms if time_ms is None else time_ms

    def decision(
        self, bid: TakenBid, time_ms: int, phase: Phase, verdict: Verdict, *, was_held: bool
    ) -> None:
        state, payment = self._state, verdict.payment
        seq = state.totals.last_seq + 1
        if payment is not None:
            reason = "selected"
        else:
            reason = "closed" if phase is Phase.CLOSED else "not_selected"
        value = added_value = cap = None
        if self._is_stored and (live := state.live) and phase is not Phase.CLOSED:
            value = live.market.terms.valuation.value(bid.tasks)
            if phase is Phase.DECIDING and payment is None and bid.amount < value:
                added_value = live.account.bought.worth(bid.tasks, time_ms)
            if verdict.price is not None:
                cap = capped_by(live.account, bid, time_ms, verdict.price)
        decided = Decided(
            campaign=self._campaign,
            number=state.number + 1,
            time_ms=time_ms,
            bid=bid,
            was_held=was_held,
            phase=phase,
            rule=verdict.rule,
            price=verdict.price,
            memo=verdict.memo,
            body=self._encoder.decision(seq, bid.user, bid.offer, payment, reason),
            seq=seq,
            payment=payment,
            value=value,
            added_value=added_value,
            capped_by=cap,
        )
        self.event(decided)

    def award(
        self,
        live: LiveCampaign,
        bid: TakenBid,
        time_ms: int,
        verdict: Verdict,
        *,
        was_held: bool,
    ) -> None:
        state, payment, names = self._state, verdict.payment or 0, live.market.task_names
        # From now, as the time for which a bid was held was ours.
        deliver_by_ms = state.now_ms + (state.settings.deliver_within_ms or 0)
        forfeits = sorted(zip([names[task] for task in bid.tasks], verdict.forfeits, strict=True))
        awarded = Awarded(
            *self.head(time_ms),
            bid=bid,
            was_held=was_held,
            phase=Phase.DECIDING,
            rule=verdict.rule,
            price=verdict.price,
            memo=verdict.memo,
            body=self._encoder.award(bid.user, bid.offer, payment, deliver_by_ms, forfeits),
            reserved=payment,
            worth=max(0, live.account.worth_held(bid.tasks, time_ms)),
            forfeits=verdict.forfeits,
            deliver_by_ms=deliver_by_ms,
            capped_by=capped_by(live.account, bid, time_ms, verdict.price),
        )
        self.event(awarded)

    def delivery(
        self, award: Awarded, tasks: Tasks, sender: str, time_ms: int, *, was_held: bool
    ) -> None:
        missed = () if tasks == award.bid.tasks else without(award.bid.tasks, tasks)
        payment = payment_for(award, missed)
        if payment is None:
            reason = "not_delivered"
        else:
            reason = "partly_delivered" if missed else "delivered"
        head = self._end_head(award, time_ms, payment, reason)
        self.event(Delivered(*head, sender=sender, was_held=was_held, missed=missed))

    def lapse(self, award: Awarded, time_ms: int) -> None:
        self.event(Lapsed(*self._end_head(award, time_ms, None, "not_delivered")))

    def void(self, award: Awarded) -> None:
        self.event(Voided(*self._end_head(award, self._state.now_ms, None, "voided")))

    def _end_head(
        self, award: Awarded, time_ms: int, payment: int | None, reason: str
    ) -> tuple[str, int, int, TakenBid, str, int, int | None]:
        """The fields that every end of an award starts with."""
        bid, seq = award.bid, self._state.totals.last_seq + 1
        body = self._encoder.decision(seq, bid.user, bid.offer, payment, reason)
        return *self.head(time_ms), bid, body, seq, payment

    def event(self, event: Event) -> None:
        state = self._state
        state.apply(event)
        self._emit(event)
        if (live := state.live) and live.phase is Phase.DELIVERING and not live.awards:
            if live.task_changes and not isinstance(event, FinalTerms):
                self.event(FinalTerms(*self.head(), live.terms, live.task_changes))
                return
            summary = summary_of(state.settings, state.totals, state.now_ms).encode().decode()
            totals = replace(state.totals, closed_ms=state.now_ms)
            self.event(Closed(*self.head(), summary, state.settings, totals))


def capped_by(account: Account, bid: TakenBid, time_ms: int, price: int | None) -> str | None:
    if price is None or price != account.cap(bid.user, bid.gateway, time_ms):
        return None
    caps = account.caps(bid.user, bid.gateway, time_ms)
    return min(caps, key=caps.__getitem__)
