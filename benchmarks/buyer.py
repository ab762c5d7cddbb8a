"""An online rule and its account on numbered tasks, with no campaign, messages or events."""

from dataclasses import dataclass

from streamauction.auction.account import Account
from streamauction.auction.bids import TakenBid
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.totals import Totals
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Bid, Built, Memo, Terms, Verdict


@dataclass(frozen=True)
class BudgetedTerms(Terms):
    budget: int | None = None


class _Account(Account):
    share_elapsed: float | None = None

    def elapsed(self, time_ms: int) -> float | None:
        return self.share_elapsed


class Buyer:
    """Every win is paid on its promise."""

    def __init__(self, mechanism: str, terms: Terms) -> None:
        budget = getattr(terms, "budget", None)
        settings = CampaignSettings(
            "", "", mechanism, "", 0, terms.valuation.task_count, budget=budget
        )
        self.account = _Account(settings, Totals(), terms.valuation)
        self.rule = MECHANISMS[mechanism].online_rule(terms, self.account)

    def decide(self, bid: Bid, elapsed: float | None = None, cap: int | None = None) -> Verdict:
        self.account.share_elapsed = elapsed
        verdict = self.rule.decide(bid, 0, self.account.budget_left if cap is None else cap)
        self._pay(bid, verdict.payment)
        return verdict

    def restore(self, bid: Bid, payment: int | None, memo: Memo | None) -> None:
        if memo is not None:
            self.rule.restore(bid, 0, payment, memo)
        self._pay(bid, payment)

    def build_if_due(self) -> Built | None:
        if not (self.rule.observing and self.rule.seen_enough):
            return None
        self.rule.adopt(built := self.rule.build())
        return built

    def _pay(self, bid: Bid, payment: int | None) -> None:
        if payment is not None:
            self.account.pay_on_promise(
                TakenBid("", None, "", bid.amount, bid.tasks, 0), payment, 0
            )
