"""ONLINE-SMART: observe some users, then buy from those who improve on the best of them.

Memos are stored. They are `"observed"`, `"uncounted"` (it only brought the end of observation
nearer), and `{"left": [...]}` for a change to the reference set. `build` gives
`{"reference": [...]}`. Both lists hold positions among the observed users.
"""

from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.reference import reference_for
from streamauction.mechanisms.rule import Bid, Memo, OnlineRule, Terms, Verdict
from streamauction.mechanisms.smart import smart_winners

_OBSERVED = Verdict(None, None, "observed", "observed")
_NOT_COUNTED = Verdict(None, None, "not counted")


class OnlineSmart(OnlineRule):
    """Pays the larger of the two prices, so that the payment does not depend on the bid."""

    def __init__(self, terms: Terms) -> None:
        self._valuation = terms.valuation
        self._observed = PackedBids()
        self._winners = 0
        self._counts_everyone = terms.observe is None and not terms.timed_observation
        self._to_observe = terms.observe
        if self._counts_everyone:
            if terms.expected_arrivals is None:
                raise ValueError("online-smart needs `observe` or `expected_arrivals`")
            self._to_observe = terms.expected_arrivals // 3
        self.phase = "observing"
        if self._to_observe == 0:
            self.adopt({"reference": []})

    def decide(self, bid: Bid, budget_left: int | None, elapsed: float | None) -> Verdict:
        tasks, amount = bid
        counted = self._valuation.value(tasks) > amount
        if self.phase == "observing":
            return self._observe(bid, counted)

        reference = self._reference
        worth, swap, displaced = reference.offer(tasks)
        add = worth if reference.size < self._valuation.task_count else None
        best = (add or 0) if swap is None else swap if add is None or swap > add else add
        price = None if best <= 0 else best if budget_left is None else min(best, budget_left)
        if not counted:
            return Verdict(None, price, "not counted")
        if price is None or best <= amount or price < amount:
            rule = "over budget" if best > amount else "over price"
            left = reference.drop_unprofitable() if reference.unsettled else None
            return Verdict(None, price, rule, {"left": left} if left else None)

        self._admit(bid)
        if add is not None and add > amount:
            payment = self._pay_for_adding(add, price)
            return Verdict(payment, price, "add", {"left": reference.drop_unprofitable()})
        reference.release(displaced)
        return Verdict(price, price, "swap", {"left": [displaced, *reference.drop_unprofitable()]})

    def restore(self, bid: Bid, payment: int | None, memo: Memo) -> None:
        if isinstance(memo, str):
            self._observe(bid, counted=memo == "observed")
            return
        if payment is not None:
            self._admit(bid)
        for stand_in in memo["left"]:
            self._reference.release(stand_in)

    def end_observation(self) -> None:
        if self.phase == "observing":
            self.phase = "building"

    def build(self) -> Memo:
        return {"reference": smart_winners(self._valuation, self._observed)}

    def adopt(self, built: Memo) -> None:
        stand_ins = {user: self._observed[user] for user in built["reference"]}
        self._reference = reference_for(self._valuation, stand_ins)
        self._observed = PackedBids()
        self.phase = "deciding" if self._valuation.task_count else "closed"

    def _pay_for_adding(self, add: int, price: int) -> int:
        return price

    def _observe(self, bid: Bid, counted: bool) -> Verdict:
        if counted:
            self._observed.append(bid)
        elif not self._counts_everyone:
            return _NOT_COUNTED
        if self._to_observe is not None:
            self._to_observe -= 1
            if not self._to_observe:
                self.phase = "building"
        return _OBSERVED if counted else _NOT_COUNTED._replace(memo="uncounted")

    def _admit(self, bid: Bid) -> None:
        self._reference.admit(bid.tasks)
        self._winners += 1
        if self._winners == self._valuation.task_count:
            self.phase = "closed"


class OnlineSmartPaper(OnlineSmart):
    """Pays as printed. It is not truthful: a user can overbid its way to a dearer swap."""

    def _pay_for_adding(self, add: int, price: int) -> int:
        return min(add, price)
