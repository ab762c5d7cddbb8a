"""The state that a campaign needs only until it closes."""

from collections import deque
from importlib.util import find_spec

from streamauction.auction.entries import Entry
from streamauction.auction.market import Market
from streamauction.auction.sealed import SealedBids
from streamauction.auction.standing import Standing
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Bid, OnlineRule, Verdict
from streamauction.mechanisms.valuation import Tasks


class Bidding:
    """The rule, what the winners cover, the budget, and the bids that wait."""

    def __init__(self, market: Market, standing: Standing) -> None:
        self.market = market
        self.rule = _rule_for(standing, market)
        self.bought = market.terms.valuation.coverage()
        self.held: deque[Entry] = deque()
        self.closing = False
        self.started_ms = standing.opens_ms
        """The start of the campaign's time: `opens_at`, or else its first arrival."""
        self._standing = standing

    def decide(self, bid: Bid, time_ms: int) -> Verdict:
        standing = self._standing
        if self.started_ms is None:
            self.started_ms = time_ms
        elapsed = standing.elapsed(self.started_ms, time_ms)
        left = None if standing.budget is None else standing.budget - standing.spend
        verdict = self.rule.decide(bid, left, elapsed)
        if verdict.payment is not None:
            if verdict.payment < bid.amount or (left is not None and verdict.payment > left):
                raise AssertionError(f"{standing.mechanism} broke the bid or the budget: {verdict}")
            self._buy(bid.tasks, verdict.payment)
        return verdict

    def restore(self, decided: Entry) -> None:
        if self.started_ms is None:
            self.started_ms = decided.time_ms
        if decided.memo is not None:
            self.rule.restore(Bid(decided.tasks, decided.bid), decided.payment, decided.memo)
        if decided.payment is not None:
            self._buy(decided.tasks, decided.payment)

    def stop_taking_bids(self) -> None:
        self.closing = True
        if isinstance(self.rule, SealedBids):
            self.rule.seal([Bid(entry.tasks, entry.bid) for entry in self.held])

    def _buy(self, tasks: Tasks, payment: int) -> None:
        standing, holders = self._standing, self.bought.holders
        standing.tasks_covered += sum(not holders[task] for task in tasks)
        self.bought.add(tasks)
        standing.value = self.bought.total
        standing.spend += payment
        standing.winners += 1


def _rule_for(standing: Standing, market: Market) -> OnlineRule:
    mechanism = MECHANISMS[standing.mechanism]
    if mechanism.needs and find_spec(mechanism.needs) is None:
        raise RefusedError(
            "unavailable",
            f"{standing.mechanism} needs {mechanism.needs}: install streamauction[analysis]",
            standing.campaign,
        )
    if mechanism.sealed:
        return SealedBids(mechanism.sealed_rule(), market.terms.valuation)
    return mechanism.online_rule(market.terms)
