"""A trace played on the real machine, with no messages or journal."""

import pickle
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from io import BytesIO
from typing import Any, NamedTuple, Self, cast

from msgspec.structs import replace

from streamauction.analysis.trace import Handover, Move, Offer, Trace
from streamauction.auction.account import purchases_for
from streamauction.auction.bids import BidKey, without
from streamauction.auction.events import Awarded, Decided, Delivered, Event, Held, StepFinished
from streamauction.auction.inputs import Open, TakenDelivery
from streamauction.auction.live_campaign import LiveCampaign
from streamauction.auction.machine import BrokenRuleError, Machine
from streamauction.auction.market import Market
from streamauction.auction.offline import end_trace, finish_slow_steps, take_step
from streamauction.auction.phases import Phase
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.state import CampaignState
from streamauction.auction.totals import Totals
from streamauction.errors import RefusedError
from streamauction.mechanisms.purchases import Settlement
from streamauction.mechanisms.valuation import CappedSums, Sums, Tasks, Valuation
from streamauction.messages.encoding import ReplyEncoder


class PlayedWin(NamedTuple):
    offer: Offer
    place: int
    """How many bids were decided before it."""
    price: int
    """What it is paid if it delivers in full."""
    payment: int | None
    sensed: Tasks
    delivered_ms: int
    valuation: Valuation
    """As it stood at the win."""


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
        taken_before: frozenset[BidKey] = frozenset(),
    ) -> None:
        """It opens the campaign, or goes on from a `state` and records only what follows."""
        self.trace = trace
        self.state = state or _unopened(trace)
        self._bidding = cast(LiveCampaign, self.state.live)
        """It is missing only if the campaign has closed, when nobody wins."""
        self.wins: dict[BidKey, PlayedWin] = {}
        self.underpaid: list[str] = []
        """The machine stopped the rule from paying these users less than their bids."""
        self.overspent = False
        """Whether it stopped the rule from passing a budget or a limit."""
        self.notice: str | None = None
        self._taken_before = taken_before
        self._taken: dict[BidKey, Offer] = {}
        self._decided = 0
        self._machine = Machine(self.state, self._note, _Unpublished, is_stored=False)
        if state is None:
            self._machine.handle(Open(), trace.opened_ms)

    @property
    def taken(self) -> frozenset[BidKey]:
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
            if state.live and state.live.phase is Phase.BUILDING:
                finish_slow_steps(machine)
        return self

    def close(self) -> Self:
        end_trace(self._machine, self.state.now_ms)
        return self

    def _bid(self, offer: Offer) -> None:
        bid, time_ms, senses, only_after = offer
        settings = self.state.settings
        key = settings.key_of(bid.user, bid.offer)
        if key in self._taken or key in self._taken_before:
            return
        if only_after and only_after not in self.wins:
            return
        if self.trace.highest_values and self.state.live:
            # A lie may move a bid to a time when some of its tasks were not on the map.
            market = self.state.live.market
            names = (market.task_names[t] for t in bid.tasks if t < len(market.task_names))
            bid = replace(bid, tasks=market.numbered(names))
            offer = offer._replace(bid=bid)
        self._taken[key] = offer
        try:
            self._machine.handle(bid if key.offer else replace(bid, offer=None), time_ms)
        except RefusedError:
            del self._taken[key]
        except BrokenRuleError as broken:
            self.underpaid += [bid.user] * broken.underpaid
            self.overspent |= not broken.underpaid
        else:
            if senses and settings.deliver_within_ms:
                finish_slow_steps(self._machine)
                self._deliver(Handover(key, senses, time_ms))

    def _deliver(self, handover: Handover) -> None:
        key = self.state.settings.key_of(handover.key.user, handover.key.offer)
        if key in self._taken or key in self._taken_before:
            self._machine.handle(TakenDelivery(key, handover.tasks, ""), handover.time_ms)

    def _note(self, event: Event) -> None:
        if isinstance(event, Decided):
            if event.payment is not None:
                self._note_win(event, event.payment, event.payment)
            self._decided += 1
        elif isinstance(event, Awarded):
            self._note_win(event, event.reserved, None)
            self._decided += 1
        elif isinstance(event, Delivered):
            if win := self.wins.get(key := event.bid.key(event.campaign)):
                sensed = without(event.bid.tasks, event.missed)
                self.wins[key] = win._replace(
                    payment=event.payment, sensed=sensed, delivered_ms=event.time_ms
                )
        elif isinstance(event, StepFinished):
            self.notice = event.built.get("notice")

    def _note_win(self, event: Decided | Awarded, price: int, payment: int | None) -> None:
        if offer := self._taken.get(key := event.bid.key(event.campaign)):
            promised = offer.bid.tasks if offer.senses is None else offer.senses
            sensed = () if payment is None else promised
            valuation = self._bidding.market.terms.valuation
            self.wins[key] = PlayedWin(
                offer, self._decided, price, payment, sensed, event.time_ms, valuation
            )


def _unopened(trace: Trace) -> CampaignState:
    totals = Totals()
    return CampaignState(
        trace.settings, totals, LiveCampaign("", trace.market, trace.settings, totals)
    )


@dataclass(frozen=True)
class Outcome:
    trace: Trace
    wins: list[PlayedWin]
    """In the order in which they were made, with those that lapsed."""
    totals: Totals
    """The machine's. On a promise, it takes every winner at its word."""
    underpaid: list[str]
    overspent: bool
    notice: str | None

    @property
    def mechanism(self) -> str:
        return self.trace.settings.mechanism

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
    def utility_of_visits(self) -> int:
        """The same, with each reading at the time of its delivery, whatever the edition."""
        return sum(self._added_at([win.delivered_ms for win in self.paid])) - self.spend

    @property
    def undelivered(self) -> int:
        return len(self.wins) - self.totals.winners

    @cached_property
    def paid(self) -> list[PlayedWin]:
        return [win for win in self.wins if win.payment is not None]

    @cached_property
    def added_values(self) -> list[int]:
        """What each paid winner's readings add to those before it."""
        return self._added_at([self.trace.counted_ms(w.offer, w.delivered_ms) for w in self.paid])

    def _added_at(self, times_ms: list[int]) -> list[int]:
        bought, added = (
            purchases_for(self.trace.settings, self.trace.valuation),
            [0] * len(times_ms),
        )
        for place in sorted(range(len(times_ms)), key=times_ms.__getitem__):
            win, time_ms, before = self.paid[place], times_ms[place], bought.value
            then = {}
            if self.trace.highest_values and isinstance(win.valuation, Sums | CappedSums):
                then = {task: win.valuation.values[task] for task in win.sensed}
            bought.reserve(win.sensed, time_ms)
            bought.settle(Settlement(win.sensed, (), time_ms, time_ms, then))
            added[place] = bought.value - before
        return added


def outcome_of(trace: Trace) -> Outcome:
    play = Play(trace).play(trace.moves).close()
    wins = list(play.wins.values())
    return Outcome(trace, wins, play.state.totals, play.underpaid, play.overspent, play.notice)


_NEVER_CHANGE = (Awarded, Held, Market, CampaignSettings, Valuation)


class Checkpoint:
    """A play kept as it stood, from which to ask "what if" many times.

    Unpickling copies a state's long lists many times faster than `deepcopy` does.
    """

    def __init__(self, play: Play) -> None:
        self._trace, self._taken = play.trace, play.taken
        file = BytesIO()
        writer = _Writer(file)
        writer.dump(play.state)
        self._state, self._shared = file.getvalue(), writer.shared

    def resume(self) -> Play:
        return Play(self._trace, _Reader(self._state, self._shared).load(), self._taken)


def _shared_object(_number: int) -> object:
    raise AssertionError("only a name, for which a reader puts its own lookup")


class _Writer(pickle.Pickler):
    def __init__(self, file: BytesIO) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[object] = []

    def reducer_override(self, item: Any) -> Any:
        if not isinstance(item, _NEVER_CHANGE):
            return NotImplemented
        self.shared.append(item)
        return _shared_object, (len(self.shared) - 1,)


class _Reader(pickle.Unpickler):
    def __init__(self, state: bytes, shared: Sequence[object]) -> None:
        super().__init__(BytesIO(state))
        self._shared = shared

    def find_class(self, module: str, name: str) -> Any:
        if name == _shared_object.__name__:
            return self._shared.__getitem__
        return super().find_class(module, name)
