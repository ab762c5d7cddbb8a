"""Turns what a machine has settled on into the campaign's next event."""

from collections.abc import Callable

from msgspec.structs import replace

from streamauction.auction.account import payment_for, without
from streamauction.auction.bids import TakenBid
from streamauction.auction.events import (
    Awarded,
    Closed,
    Decided,
    Delivered,
    Event,
    Lapsed,
    Voided,
)
from streamauction.auction.live_campaign import Bidding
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

    def __init__(self, state: CampaignState, emit: Emit, replies: Replies) -> None:
        outline = state.outline
        self._state = state
        self._emit = emit
        self._campaign = outline.campaign
        self._encoder = replies(outline.campaign, outline.currency, outline.decimals)

    def now(self, kind: Callable[..., Event], **fields: object) -> None:
        state = self._state
        self._record(
            kind(campaign=self._campaign, number=state.number + 1, time_ms=state.now_ms, **fields)
        )

    def decision(
        self, bid: TakenBid, time_ms: int, was_held: bool, phase: Phase, verdict: Verdict
    ) -> None:
        state, payment = self._state, verdict.payment
        seq = state.totals.last_seq + 1
        if payment is not None:
            reason = "selected"
        else:
            reason = "closed" if phase is Phase.CLOSED else "not_selected"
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
        )
        self._record(decided)

    def award(
        self, bidding: Bidding, bid: TakenBid, time_ms: int, was_held: bool, verdict: Verdict
    ) -> None:
        state, payment, names = self._state, verdict.payment or 0, bidding.market.task_names
        # From now, as the time for which a bid was held was ours.
        deliver_by_ms = state.now_ms + (state.outline.deliver_within_ms or 0)
        forfeits = zip([names[task] for task in bid.tasks], verdict.forfeits, strict=True)
        awarded = Awarded(
            campaign=self._campaign,
            number=state.number + 1,
            time_ms=time_ms,
            bid=bid,
            was_held=was_held,
            phase=Phase.DECIDING,
            rule=verdict.rule,
            price=verdict.price,
            memo=verdict.memo,
            body=self._encoder.award(bid.user, bid.offer, payment, deliver_by_ms, forfeits),
            reserved=payment,
            worth=max(0, bidding.account.bought.worth(bid.tasks, time_ms)),
            forfeits=verdict.forfeits,
            deliver_by_ms=deliver_by_ms,
        )
        self._record(awarded)

    def delivery(
        self, award: Awarded, tasks: Tasks, sender: str, time_ms: int, was_held: bool
    ) -> None:
        missed = () if tasks == award.bid.tasks else without(award.bid.tasks, tasks)
        payment = payment_for(award, missed)
        if payment is None:
            reason = "not_delivered"
        else:
            reason = "partly_delivered" if missed else "delivered"
        details = {"sender": sender, "was_held": was_held, "missed": missed}
        self._end_award(Delivered, award.bid, time_ms, payment, reason, **details)

    def lapse(self, award: Awarded, time_ms: int) -> None:
        self._end_award(Lapsed, award.bid, time_ms, None, "not_delivered")

    def void(self, award: Awarded) -> None:
        self._end_award(Voided, award.bid, self._state.now_ms, None, "voided")

    def _end_award(
        self,
        kind: Callable[..., Event],
        bid: TakenBid,
        time_ms: int,
        payment: int | None,
        reason: str,
        **details: object,
    ) -> None:
        seq = self._state.totals.last_seq + 1
        end = kind(
            campaign=self._campaign,
            number=self._state.number + 1,
            time_ms=time_ms,
            bid=bid,
            body=self._encoder.decision(seq, bid.user, bid.offer, payment, reason),
            seq=seq,
            payment=payment,
            **details,
        )
        self._record(end)

    def _record(self, event: Event) -> None:
        state = self._state
        state.apply(event)
        self._emit(event)
        if (bidding := state.bidding) and bidding.phase is Phase.DELIVERING and not bidding.awards:
            self.now(
                Closed,
                body=summary_of(state.outline, state.totals, state.now_ms).encode().decode(),
                outline=state.outline,
                totals=replace(state.totals, closed_ms=state.now_ms),
            )
