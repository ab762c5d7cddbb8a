"""A trace played on the real machine, with no messages or journal."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from msgspec.structs import replace

from streamauction.analysis.trace import BidName, Handover, Move, Offer, Trace
from streamauction.auction.account import Account, without
from streamauction.auction.admission import check_gateway
from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, Decided, Delivered, Event, StepFinished
from streamauction.auction.live_campaign import Bidding
from streamauction.auction.machine import BrokenRuleError, Machine
from streamauction.auction.offline import end_trace, finish_slow_steps, take_step
from streamauction.auction.phases import Phase
from streamauction.auction.state import CampaignState
from streamauction.auction.totals import Totals
from streamauction.errors import RefusedError
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages.encoding import ReplyEncoder


class Win(NamedTuple):
    offer: Offer
    place: int
    """How many bids were decided before it."""
    price: int
    """What it is paid if it delivers in full."""
    payment: int | None
    sensed: Tasks


class _Unpublished(ReplyEncoder):
    def decision(self, *_: object, **__: object) -> str:
        return ""

    def award(self, *_: object, **__: object) -> str:
        return ""


class Play:
    """A move that the machine refuses is passed over."""

    def __init__(
        self,
        trace: Trace,
        state: CampaignState | None = None,
        taken_before: frozenset[BidName] = frozenset(),
    ) -> None:
        """It opens the campaign, or goes on from a `state` and records only what follows."""
        self.trace = trace
        self.state = state or _unopened(trace)
        self.wins: dict[BidName, Win] = {}
        self.underpaid: list[str] = []
        """The machine stopped the rule from paying these users less than their bids."""
        self.overspent = False
        """Whether it stopped the rule from passing a budget or a limit."""
        self.notice: str | None = None
        self._taken_before = taken_before
        self._taken: dict[BidName, Offer] = {}
        self._decided = 0
        self._machine = Machine(self.state, self._note, _Unpublished)
        if state is None:
            self._machine.open(trace.opened_ms)

    @property
    def taken(self) -> frozenset[BidName]:
        return self._taken_before.union(self._taken)

    def play(self, moves: Iterable[Move]) -> Self:
        machine, state = self._machine, self.state
        for move in moves:
            if isinstance(move, Offer):
                self._bid(move)
            elif isinstance(move, Handover):
                self._deliver(move)
            else:
                with suppress(RefusedError):
                    take_step(machine, move.step, move.time_ms)
            if state.bidding and state.bidding.phase is Phase.BUILDING:
                finish_slow_steps(machine)
        return self

    def close(self) -> Self:
        end_trace(self._machine, self.state.now_ms)
        return self

    def name_of(self, name: BidName) -> BidName:
        """As this mechanism knows the bid."""
        return name if self.trace.outline.users_return else (name[0], None)

    def _bid(self, offer: Offer) -> None:
        bid, time_ms, senses = offer
        outline = self.state.outline
        if bid.offer is not None and not outline.users_return:
            bid = replace(bid, offer=None)
        name = bid.user, bid.offer
        if name in self._taken or name in self._taken_before:
            return
        self._taken[name] = offer
        try:
            if outline.limits:
                check_gateway(outline, bid.gateway, bid.user)
            self._machine.take(bid, time_ms)
        except RefusedError:
            del self._taken[name]
        except BrokenRuleError as broken:
            self.underpaid += [bid.user] * broken.underpaid
            self.overspent |= not broken.underpaid
        else:
            if senses and outline.deliver_within_ms:
                finish_slow_steps(self._machine)
                self._deliver(Handover(name, senses, time_ms))

    def _deliver(self, handover: Handover) -> None:
        machine, name = self._machine, self.name_of(handover.name)
        if name in self._taken or name in self._taken_before:
            machine.tick(handover.time_ms)
            machine.take_delivery(BidKey(machine.name, *name), handover.tasks, "")

    def _note(self, event: Event) -> None:
        if isinstance(event, Decided):
            if event.payment is not None:
                self._note_win(event, event.payment, event.payment)
            self._decided += 1
        elif isinstance(event, Awarded):
            self._note_win(event, event.reserved, None)
            self._decided += 1
        elif isinstance(event, Delivered):
            if win := self.wins.get(name := (event.bid.user, event.bid.offer)):
                sensed = without(event.bid.tasks, event.missed)
                self.wins[name] = win._replace(payment=event.payment, sensed=sensed)
        elif isinstance(event, StepFinished):
            self.notice = event.built.get("notice")

    def _note_win(self, event: Decided | Awarded, price: int, payment: int | None) -> None:
        if offer := self._taken.get(name := (event.bid.user, event.bid.offer)):
            promised = offer.bid.tasks if offer.senses is None else offer.senses
            sensed = () if payment is None else promised
            self.wins[name] = Win(offer, self._decided, price, payment, sensed)


def _unopened(trace: Trace) -> CampaignState:
    totals = Totals()
    return CampaignState(trace.outline, totals, Bidding("", trace.market, trace.outline, totals))


@dataclass(frozen=True)
class Outcome:
    trace: Trace
    wins: list[Win]
    """In the order in which they were made, with those that lapsed."""
    totals: Totals
    """The machine's. On a promise, it takes every winner at its word."""
    underpaid: list[str]
    overspent: bool
    notice: str | None

    @property
    def mechanism(self) -> str:
        return self.trace.outline.mechanism

    @property
    def spend(self) -> int:
        return self.totals.spend

    @property
    def utility(self) -> int:
        return self.totals.value - self.totals.spend

    @property
    def real_utility(self) -> int:
        """Of what was sensed. It is below `utility` where a promise was paid and not kept."""
        return sum(self.added_values) - self.spend

    @property
    def undelivered(self) -> int:
        return len(self.wins) - self.totals.winners

    @cached_property
    def paid(self) -> list[Win]:
        return [win for win in self.wins if win.payment is not None]

    @cached_property
    def added_values(self) -> list[int]:
        """What each paid winner's readings add to those before it."""
        bought, added = Account(self.trace.outline, Totals(), self.trace.valuation).bought, []
        for win in self.paid:
            before = bought.value
            bought.reserve(win.sensed, win.offer.time_ms)
            bought.settle(win.sensed, (), win.offer.time_ms)
            added.append(bought.value - before)
        return added


def outcome_of(trace: Trace) -> Outcome:
    play = Play(trace).play(trace.moves).close()
    wins = list(play.wins.values())
    return Outcome(trace, wins, play.state.totals, play.underpaid, play.overspent, play.notice)
