"""ONLINE-SMART: observe some users, then buy from those who improve on the best of them.

Memos are stored. They are `"observed"`, `"uncounted"` (it only brought the end of observation
nearer), and `{"left": [...]}` for a change to the reference set. An award's memo also has its
`turn`, and whom it `displaced`. `build` gives `{"reference": [...]}`. Users are named by their
positions among the observed ones.
"""

from typing import NamedTuple, cast

from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.purchases import FINE, BoughtOnce
from streamauction.mechanisms.reference import reference_for
from streamauction.mechanisms.rule import (
    UNDER_MIN_PAYMENT,
    AccountView,
    Bid,
    Built,
    Memo,
    OnlineRule,
    RuleState,
    Terms,
    Verdict,
    Win,
)
from streamauction.mechanisms.smart import smart_winners
from streamauction.mechanisms.valuation import Tasks

_OBSERVED = Verdict(None, None, "observed", "observed")
_NOT_COUNTED = Verdict(None, None, "not counted")
_SEEN_BUT_NOT_COUNTED = Verdict(None, None, "not counted", "uncounted")
_FULL = Verdict(None, None, "enough winners")


class _Departure(NamedTuple):
    """A stand-in that has left, and comes back if the award that put it out is not delivered."""

    bid: Bid
    turn: int
    """How many wins there had been."""
    displaced: bool
    """Whether that win was a swap with it. Otherwise it merely stopped being profitable."""


class OnlineSmart(OnlineRule):
    """Pays the larger of the two prices, so that the payment does not depend on the bid."""

    def __init__(self, terms: Terms, account: AccountView) -> None:
        self._valuation = terms.valuation
        self._on_delivery = terms.on_delivery
        self._account = account
        self._bought = cast(BoughtOnce, account.bought)
        self._observed = PackedBids()
        self._winners = self._turn = 0
        self._departures: dict[int, _Departure] = {}
        self._counts_everyone = terms.observe is None and not terms.timed_observation
        self._to_observe = terms.observe
        if self._counts_everyone:
            if terms.expected_arrivals is None:
                raise ValueError("online-smart needs `observe` or `expected_arrivals`")
            self._to_observe = terms.expected_arrivals // 3
        self.observing = True
        if self._to_observe == 0:
            self.adopt({"reference": []})

    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        tasks, amount = bid
        counted = self._valuation.value(tasks) > amount
        if self.observing:
            return self._observe(bid, counted)
        if self.full:
            return _FULL

        reference = self._reference
        worth, swap, rival = reference.offer(tasks)
        add = worth if reference.size < self._valuation.task_count else None
        best = (add or 0) if swap is None else swap if add is None or swap > add else add
        price = None if best <= 0 else best if cap is None else min(best, cap)
        if not counted:
            return Verdict(None, price, "not counted")
        if price is None or best <= amount or price < amount:
            return self._reject(price, "over budget" if best > amount else "over price")

        adds = add is not None and add > amount
        payment = self._pay_for_adding(add, price) if add and adds else price
        if payment < self._account.least_payment:
            return self._reject(payment, UNDER_MIN_PAYMENT)
        forfeits = self._forfeits(tasks, None if payment <= (add or -1) else rival)
        displaced = [] if adds else [rival]
        self._admit(bid, displaced)
        memo = {"left": displaced + self._drop_unprofitable()}
        if self._on_delivery:
            memo |= {"turn": [self._turn], "displaced": displaced}
        return Verdict(payment, price, "add" if adds else "swap", memo, forfeits)

    def restore(self, bid: Bid, time_ms: int, payment: int | None, memo: Memo) -> None:
        if not isinstance(memo, dict):
            self._observe(bid, counted=memo == "observed")
            return
        displaced = memo.get("displaced", [])
        if payment is not None:
            self._admit(bid, displaced)
        for stand_in in memo["left"][len(displaced) :]:
            self._note_departure(stand_in, self._reference.release(stand_in))

    def end_award(self, win: Win, missed: Tasks, time_ms: int) -> None:
        if not missed:
            return
        reference, whole = self._reference, len(missed) == len(win.bid.tasks)
        reference.withdraw(missed, whole=whole)
        self._count_winners(-whole)
        (turn,) = cast(dict[str, list[int]], win.memo)["turn"]

        def returns(gone: _Departure) -> bool:
            if gone.turn <= turn or gone.displaced:
                return gone.turn == turn
            return reference.gain(gone.bid.tasks) > gone.bid.amount

        returning = [user for user, gone in self._departures.items() if returns(gone)]
        if returning:
            reference.reinstate({user: self._departures.pop(user).bid for user in returning})
            self._drop_unprofitable()

    def build(self) -> Built:
        return {"reference": smart_winners(self._valuation, self._observed)}

    def adopt(self, built: Built) -> None:
        self._start_deciding({user: self._observed[user] for user in built["reference"]})

    def snapshot(self) -> RuleState:
        if self.observing:
            return {"observed": self._observed.snapshot(), "to_observe": self._to_observe}
        return {
            "stand_ins": [[user, *bid] for user, bid in self._reference.stand_ins.items()],
            "departures": [
                [user, *gone.bid, gone.turn, gone.displaced]
                for user, gone in sorted(self._departures.items())
            ],
            "winners": self._winners,
            "turn": self._turn,
        }

    def resume(self, state: RuleState) -> None:
        if "observed" in state:
            self._observed.resume(state["observed"])
            self._to_observe = state["to_observe"]
            self.seen_enough = self._to_observe == 0
            return
        self._start_deciding({u: Bid(tuple(tasks), bid) for u, tasks, bid in state["stand_ins"]})
        self._reference.admit_all(self._bought.standing.holders, state["winners"])
        self._count_winners(state["winners"])
        self._turn = state["turn"]
        for user, tasks, amount, turn, displaced in state["departures"]:
            self._departures[user] = _Departure(Bid(tuple(tasks), amount), turn, displaced)

    def _reject(self, price: int | None, rule: str) -> Verdict:
        left = self._drop_unprofitable() if self._reference.unsettled else None
        return Verdict(None, price, rule, {"left": left} if left else None)

    def _pay_for_adding(self, add: int, price: int) -> int:
        return price

    def _forfeits(self, tasks: Tasks, swapped_for: int | None) -> tuple[int, ...]:
        """What each task adds to the price that is paid: that for joining, or that for a swap."""
        if not self._on_delivery:
            return ()
        return tuple(FINE * max(g, 0) for g in self._reference.gains_alone(tasks, swapped_for))

    def _observe(self, bid: Bid, counted: bool) -> Verdict:
        if counted:
            self._observed.append(bid)
        elif not self._counts_everyone:
            return _NOT_COUNTED
        if self._to_observe is not None:
            self._to_observe -= 1
            self.seen_enough = not self._to_observe
        return _OBSERVED if counted else _SEEN_BUT_NOT_COUNTED

    def _start_deciding(self, stand_ins: dict[int, Bid]) -> None:
        self._reference = reference_for(self._valuation, stand_ins)
        self._observed = PackedBids()
        self.observing = False

    def _admit(self, bid: Bid, displaced: list[int]) -> None:
        self._reference.admit(bid.tasks)
        self._count_winners(1)
        self._turn += 1
        for stand_in in displaced:
            self._note_departure(stand_in, self._reference.release(stand_in), displaced=True)

    def _count_winners(self, change: int) -> None:
        self._winners += change
        self.full = self._winners == self._valuation.task_count

    def _drop_unprofitable(self) -> list[int]:
        dropped = self._reference.drop_unprofitable()
        for stand_in, bid in dropped.items():
            self._note_departure(stand_in, bid)
        return list(dropped)

    def _note_departure(self, stand_in: int, bid: Bid, *, displaced: bool = False) -> None:
        if self._on_delivery:
            self._departures[stand_in] = _Departure(bid, self._turn, displaced)


class OnlineSmartPaper(OnlineSmart):
    """Pays as printed. It is not truthful: a user can overbid its way to a dearer swap."""

    def _pay_for_adding(self, add: int, price: int) -> int:
        return min(add, price)
