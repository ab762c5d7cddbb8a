"""One campaign's state machine. Time is an input, and every change comes out as an entry."""

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from streamauction.auction.bidding import Bidding
from streamauction.auction.entries import Entry, Kind
from streamauction.auction.market import Market, ValueFunction, fingerprint_of, offer_of
from streamauction.auction.phases import ON_ARRIVAL, Phase, Treatment
from streamauction.auction.standing import Standing
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Bid, Memo, Verdict
from streamauction.messages.arrival import Arrival
from streamauction.messages.campaign import STORED, Campaign
from streamauction.messages.control import CampaignStatus
from streamauction.messages.limits import SEALED_BIDS_MAX
from streamauction.messages.moments import format_ms
from streamauction.messages.replies import DecisionEncoder

Emit = Callable[[Entry], None]

_new_entry = tuple.__new__  # Half the cost of the constructor, on every decision.
_TURNED_AWAY = Verdict(payment=None, price=None, rule="closed")


class Machine:
    """See `phases` for the transitions. The caller remembers who has bid, and runs slow steps."""

    def __init__(self, standing: Standing, market: Market | None, emit: Emit) -> None:
        self.standing = standing
        self.bidding = None if market is None else Bidding(market, standing)
        """None once the campaign has closed, which frees its memory."""
        self._emit = emit
        self._encoder = DecisionEncoder(standing.campaign, standing.currency, standing.decimals)
        self._has_deadlines = (standing.observe_until_ms, standing.closes_ms) != (None, None)
        self._entries = 0
        self._now_ms = -(2**62)

    @classmethod
    def prepare(
        cls, campaign: Campaign, emit: Emit, value: ValueFunction | None = None
    ) -> "Machine":
        """A machine that is ready to `open`. It emits nothing, so a thread may run this."""
        market = Market(campaign, value)
        return cls(Standing.at_opening(campaign, market), market, emit)

    def open(self, terms: bytes, now_ms: int) -> None:
        self._record("opened", now_ms, terms, asdict(self.standing))

    @classmethod
    def resume(cls, first: Entry, emit: Emit) -> "Machine":
        """The machine as its `opened` or `closed` entry left it. `fold` takes the later ones."""
        market = None
        if first.kind == "opened":
            market = Market(Campaign.model_validate_json(first.body or b"", context=STORED))
        machine = cls(Standing(**first.memo), market, emit)
        machine._entries = first.number
        if first.kind == "closed":
            machine._now_ms = first.time_ms
        return machine

    @property
    def phase(self) -> str:
        bidding, opens_ms = self.bidding, self.standing.opens_ms
        if bidding is None:
            return Phase.CLOSED
        if opens_ms is not None and self._now_ms < opens_ms and not bidding.closing:
            return Phase.SCHEDULED
        return bidding.rule.phase

    @property
    def undecided(self) -> int:
        return len(self.bidding.held) if self.bidding else 0

    def status(self) -> CampaignStatus:
        return self.standing.status(self.phase, self.undecided)

    def submit(self, arrival: Arrival, gateway: str, now_ms: int, earlier: int | None) -> bool:
        """Take a bid, or refuse it. False says that it repeats the user's earlier one.

        `earlier` is the fingerprint in that user's entry, if there is one.
        """
        standing, user = self.standing, arrival.user
        bid, names = offer_of(arrival, standing.decimals, standing.resolution)
        fingerprint = fingerprint_of(bid, names)
        if earlier is not None:
            if earlier != fingerprint:
                raise self._refusal("already_bid", "this user has made a different bid", user)
            return False
        if self._has_deadlines:
            self.tick(now_ms)
        elif now_ms > self._now_ms:
            self._now_ms = now_ms
        bidding, phase = self.bidding, self.phase
        treatment = ON_ARRIVAL[phase]
        if treatment is Treatment.REFUSE:
            opens = format_ms(standing.opens_ms or 0)
            raise self._refusal("not_open", f"the campaign opens at {opens}", user)
        tasks = bidding.market.numbered_in_order(names) if bidding else ()
        offer = (user, gateway, bid, tasks, fingerprint)
        if bidding and (treatment is Treatment.HOLD or bidding.held):
            if len(bidding.held) >= SEALED_BIDS_MAX:
                raise self._refusal("too_large", f"{SEALED_BIDS_MAX:,} bids are waiting", user)
            came_in = Phase.CLOSED if bidding.closing else phase
            bidding.held.append(self._record("held", self._now_ms, None, None, *offer, came_in))
        elif bidding and treatment is Treatment.DECIDE:
            verdict = bidding.decide(Bid(tasks, bid), self._now_ms)
            self._answer("decided", self._now_ms, offer, phase, verdict)
            if verdict.payment is not None:
                self._finish_if_done()
        else:
            self._answer("decided", self._now_ms, offer, Phase.CLOSED, _TURNED_AWAY)
        return True

    def next_deadline_ms(self) -> int | None:
        """When `tick` next has something to do."""
        bidding, standing = self.bidding, self.standing
        if bidding is None or bidding.closing:
            return None
        deadlines = (standing.opens_ms, standing.observe_until_ms, standing.closes_ms)
        return next((at for at in deadlines if at is not None and at > self._now_ms), None)

    def tick(self, now_ms: int) -> None:
        """Let time pass. It never runs backwards, whatever the caller's clock does."""
        self._now_ms = now_ms = max(now_ms, self._now_ms)
        bidding, standing = self.bidding, self.standing
        if bidding is None or bidding.closing:
            return
        observe_until_ms = standing.observe_until_ms
        if standing.closes_ms is not None and now_ms >= standing.closes_ms:
            self.close(now_ms)
        elif (
            observe_until_ms is not None
            and now_ms >= observe_until_ms
            and bidding.rule.phase == "observing"
            and MECHANISMS[standing.mechanism].observes
        ):
            self._record("observed", now_ms)
            bidding.rule.end_observation()

    def close(self, now_ms: int) -> None:
        """Take no more bids. Those that are held are still decided."""
        self._now_ms = max(now_ms, self._now_ms)
        if self.bidding and not self.bidding.closing:
            self._record("closing", self._now_ms)
            self.bidding.stop_taking_bids()
            self._finish_if_done()

    def slow_step(self) -> Callable[[], Memo] | None:
        """Work that must be run, anywhere, and its result given to `adopt`."""
        if self.bidding and self.bidding.rule.phase == "building":
            return self.bidding.rule.build
        return None

    def adopt(self, built: Memo) -> None:
        if self.bidding:
            self._record("built", self._now_ms, None, built)
            self.bidding.rule.adopt(built)

    def settle(self, count_max: int) -> bool:
        """Decide some held bids, oldest first. True says that more can be decided at once."""
        bidding = self.bidding
        while bidding and bidding.held and ON_ARRIVAL[bidding.rule.phase] is not Treatment.HOLD:
            if count_max == 0:
                return True
            count_max -= 1
            held = bidding.held.popleft()
            offer = (held.user or "", held.gateway, held.bid, held.tasks, held.fingerprint)
            if Phase.CLOSED in (held.phase, bidding.rule.phase):
                self._answer("settled", held.time_ms, offer, Phase.CLOSED, _TURNED_AWAY)
            else:
                phase = held.phase if held.phase == Phase.COLLECTING else bidding.rule.phase
                verdict = bidding.decide(Bid(held.tasks, held.bid), held.time_ms)
                self._answer("settled", held.time_ms, offer, phase, verdict)
        self._finish_if_done()
        return False

    def _finish_if_done(self) -> None:
        bidding, standing = self.bidding, self.standing
        if bidding and not bidding.held and (bidding.closing or bidding.rule.phase == "closed"):
            self.bidding = None
            standing.closed_ms = self._now_ms
            summary = standing.summary(self._now_ms).encode()
            self._record("closed", self._now_ms, summary, asdict(standing))

    def _answer(
        self, kind: Kind, time_ms: int, offer: tuple[Any, ...], phase: str, verdict: Verdict
    ) -> None:
        payment, price, rule, memo = verdict
        self.standing.last_seq = seq = self.standing.last_seq + 1
        body = self._encoder.encode(seq, offer[0], payment, verdict is _TURNED_AWAY)
        self._entries = number = self._entries + 1
        head = self.standing.campaign, number, kind, time_ms, body, memo
        self._emit(_new_entry(Entry, (*head, *offer, phase, rule, seq, payment, price)))

    def _record(self, kind: Kind, time_ms: int, *details: Any) -> Entry:
        self._entries += 1
        entry = Entry(self.standing.campaign, self._entries, kind, time_ms, *details)
        self._emit(entry)
        return entry

    def fold(self, entry: Entry) -> None:
        """Take on what a recorded entry did. Nothing is decided again."""
        # Recovery skips only decisions, so each missing number is one that was made.
        skipped = entry.number - self._entries - 1
        self.standing.last_seq = entry.seq or self.standing.last_seq + skipped
        self._entries = entry.number
        self._now_ms = max(self._now_ms, entry.time_ms)
        bidding = self.bidding
        if bidding is None:
            return
        match entry.kind:
            case "decided":
                bidding.restore(entry)
            case "held":
                bidding.held.append(entry)
            case "settled":
                bidding.held.popleft()
                bidding.restore(entry)
            case "observed":
                bidding.rule.end_observation()
            case "built":
                bidding.rule.adopt(entry.memo)
            case "closing":
                bidding.stop_taking_bids()
            case "closed":
                self.bidding = None
                self.standing.closed_ms = entry.time_ms

    def _refusal(self, code: str, message: str, user: str) -> RefusedError:
        return RefusedError(code, message, self.standing.campaign, user)
