"""A sealed-bid rule, given the shape of an online one so that one state machine drives both."""

from collections.abc import Sequence

from streamauction.mechanisms.rule import Bid, Memo, OnlineRule, SealedRule, Verdict
from streamauction.mechanisms.valuation import Valuation


class SealedBids(OnlineRule):
    """Collects, awards everything in one slow step, then reads the award out bid by bid."""

    def __init__(self, rule: SealedRule, valuation: Valuation) -> None:
        self.phase = "collecting"
        self._rule = rule
        self._valuation = valuation
        self._bids: Sequence[Bid] = ()
        self._payments: dict[int, int] = {}
        self._awarded_by = ""
        self._position = 0

    def seal(self, bids: Sequence[Bid]) -> None:
        self._bids = bids
        self.phase = "building"

    def award_by(self, rule: SealedRule) -> None:
        self._rule = rule

    def build(self) -> Memo:
        award = self._rule(self._valuation, self._bids)
        payments = [list(payment) for payment in sorted(award.payments.items())]
        return {"payments": payments, "rule": award.rule, "notice": award.notice}

    def adopt(self, built: Memo) -> None:
        self._payments = dict(built["payments"])
        self._awarded_by = built["rule"]
        self._bids = ()
        self.phase = "deciding"

    def decide(self, bid: Bid, budget_left: int | None, elapsed: float | None) -> Verdict:
        payment = self._payments.get(self._position)
        self._position += 1
        return Verdict(payment, payment, self._awarded_by, memo=0)

    def restore(self, bid: Bid, payment: int | None, memo: Memo) -> None:
        self._position += 1
