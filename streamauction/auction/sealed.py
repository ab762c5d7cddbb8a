"""A sealed-bid rule, given the shape of an online one so that one state machine drives both."""

from collections.abc import Sequence

from streamauction.mechanisms.rule import (
    UNDER_MIN_PAYMENT,
    AccountView,
    Bid,
    Built,
    Memo,
    OnlineRule,
    RuleState,
    SealedRule,
    Verdict,
)
from streamauction.mechanisms.valuation import Valuation


class SealedBids(OnlineRule):
    """Settles all bids in one slow step, then reads the result out bid by bid."""

    def __init__(self, rule: SealedRule, valuation: Valuation, account: AccountView) -> None:
        self._account = account
        self._rule = rule
        self._valuation = valuation
        self._bids: Sequence[Bid] = ()
        self._payments: dict[int, int] = {}
        self._settled_by = ""
        self._position = 0

    def seal(self, bids: Sequence[Bid]) -> None:
        self._bids = bids

    def settle_by(self, rule: SealedRule) -> None:
        self._rule = rule

    def build(self) -> Built:
        result = self._rule(self._valuation, self._bids)
        payments = [list(payment) for payment in sorted(result.payments.items())]
        return {"payments": payments, "rule": result.rule, "notice": result.notice}

    def adopt(self, built: Built) -> None:
        self._payments = {payment[0]: payment[1] for payment in built["payments"]}
        self._settled_by = built["rule"]
        self._bids = ()

    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        payment = self._payments.get(self._position)
        self._position += 1
        if payment is not None and payment < self._account.least_payment:
            return Verdict(None, payment, UNDER_MIN_PAYMENT, memo=0)
        return Verdict(payment, payment, self._settled_by, memo=0)

    def restore(self, bid: Bid, time_ms: int, payment: int | None, memo: Memo) -> None:
        self._position += 1

    def snapshot(self) -> RuleState:
        payments = [list(payment) for payment in self._payments.items()]
        return {"payments": payments, "rule": self._settled_by, "position": self._position}

    def resume(self, state: RuleState) -> None:
        self.adopt({"payments": state["payments"], "rule": state["rule"]})
        self._position = state["position"]
