"""The rule itself: work out a price from the user's tasks, and only then look at its bid.

The memo is always 1. It says only that the arrival was counted, because all state follows from
the bids and the account.
"""

from math import sqrt
from typing import cast

from streamauction.mechanisms.adaptive.history import History, Survey
from streamauction.mechanisms.adaptive.notches import HALF_A_NOTCH, notch_of, number_at
from streamauction.mechanisms.purchases import FINE, BoughtOnce
from streamauction.mechanisms.rule import (
    UNDER_MIN_PAYMENT,
    AccountView,
    Bid,
    Memo,
    OnlineRule,
    RuleState,
    Terms,
    Verdict,
)
from streamauction.mechanisms.valuation import CappedSums, Sums, Tasks

_COUNTED = 1
_ADDS_NOTHING = Verdict(None, None, "adds nothing", _COUNTED)

# These were fitted on generated markets, and `python -m benchmarks.quality` shows any change.
_USEFUL_SHARE = 0.37
"""How much an offer to come counts. Less than 1, as bundles thin out while their tasks are sold."""
_PRIOR_OFFERS, _PRIOR_ARRIVALS = 0.5, 4
"""What is added to a task's count of offers, and to the arrivals, to estimate its rate."""
_ROUTE_BONUS_NOTCHES, _SCATTER_BONUS_NOTCHES = 10, 22
"""The bundle that wins a task is worth more than the average one that offers it."""
_CROWD_DISCOUNT = 0.25
"""That lead shrinks as scattered bundles grow, because large ones are all alike."""
_THRIFT_SCALE = 1.5

_RISK_OF_EARLY_END = 0.08
_RISK_WITH_NO_HORIZON = 0.5
_FIRST_GUESS_OF_ARRIVALS = 200
_OVERRUN_SHARE = 0.5
"""Past the expected number, this share of the excess is taken to be still to come."""


class Adaptive(OnlineRule):
    """Prices a user's open tasks by what they would cost if they were left for later."""

    def __init__(self, terms: Terms, account: AccountView) -> None:
        valuation = terms.valuation
        task_count = valuation.task_count
        self._expected_arrivals = terms.expected_arrivals
        self._on_delivery = terms.on_delivery
        self._account = account
        self._bought = cast(BoughtOnce, account.bought)
        self._coverage = self._bought.standing
        self._history = History(task_count)
        self._weights = (
            valuation.values if isinstance(valuation, Sums | CappedSums) else [1] * task_count
        )
        self._total_value = valuation.value(tuple(range(task_count)))

    def decide(self, bid: Bid, time_ms: int, cap: int | None) -> Verdict:
        worth = self._coverage.gain(bid.tasks)
        if worth <= 0:
            self._history.record(bid)
            return _ADDS_NOTHING
        price = self._price(bid.tasks, worth, cap, self._account.elapsed(time_ms))
        self._history.record(bid)
        if price < self._account.least_payment:
            return Verdict(None, price, UNDER_MIN_PAYMENT, _COUNTED)
        if bid.amount > price:
            return Verdict(None, price, "posted price", _COUNTED)
        forfeits = self._shares_of(price, bid.tasks, time_ms) if self._on_delivery else ()
        return Verdict(price, price, "posted price", _COUNTED, forfeits)

    def restore(self, bid: Bid, time_ms: int, payment: int | None, memo: Memo) -> None:
        self._history.record(bid)

    def snapshot(self) -> RuleState:
        return self._history.snapshot()

    def resume(self, state: RuleState) -> None:
        self._history.resume(state)

    def _shares_of(self, price: int, tasks: Tasks, time_ms: int) -> tuple[int, ...]:
        """The price is the bundle's, so each task answers for its share of the worth."""
        worths = [max(worth, 0) for worth in self._bought.worths(tasks, time_ms)]
        # Under a set function, tasks may be worth something only together.
        weights = worths if any(worths) else [1] * len(tasks)
        total = sum(weights)
        return tuple(-(-price * FINE * weight // total) for weight in weights)

    def _price(self, tasks: Tasks, worth: int, cap: int | None, elapsed: float | None) -> int:
        to_come = self._arrivals_to_come(elapsed)
        open_value = self._total_value - self._coverage.total
        if open_value < worth:  # A set function may fall as tasks are added.
            open_value = worth
        if cap == 0:
            return 0
        limit = worth if cap is None else min(worth, cap)
        budget_left = self._account.budget_left
        thrift = 1.0 if budget_left is None else self._thrift(budget_left, open_value, to_come)

        survey = self._history.survey()
        if survey is None:
            # With no bids to go by, risk little unless the campaign is nearly over.
            return min(int(worth / (2 * to_come)), limit)
        level, slope, _, unit = survey.costs
        typical_notch = round(level + slope * notch_of(len(tasks)))
        worth_notch = notch_of(worth * thrift) - typical_notch
        blind = self._expected_arrivals is None and elapsed is None
        share = survey.waiting.share_at_stake(
            self._later_worth_notch(survey, worth_notch, open_value * thrift),
            self._prospects(survey, tasks, to_come),
            _RISK_WITH_NO_HORIZON if blind else _RISK_OF_EARLY_END,
        )
        price_notch = typical_notch + survey.waiting.price(worth_notch + notch_of(share))
        price = int(number_at(price_notch) * HALF_A_NOTCH)
        # Paying more than a round amount wins nobody, where everybody bids round amounts.
        return (price if price < limit else limit) // unit * unit

    def _later_worth_notch(self, survey: Survey, worth_notch: int, open_value: float) -> int:
        """The worth, over its typical bid, of a bundle in which these tasks would come again.

        Where users follow routes, it is partly like the present one. Where they do not, it is a
        random draw of the open tasks.
        """
        routed, open_count = survey.unevenness, len(self._weights) - self._bought.tasks_standing
        company = 1 + (survey.bundle_size - 1) * open_count / len(self._weights)
        drawn_notch = notch_of(open_value / open_count * company) - survey.bundle_cost_notch
        return round(
            drawn_notch
            + routed * ((worth_notch - drawn_notch) / 2 + _ROUTE_BONUS_NOTCHES)
            + (1 - routed) * (_SCATTER_BONUS_NOTCHES - _CROWD_DISCOUNT * notch_of(company))
        )

    def _prospects(self, survey: Survey, tasks: Tasks, to_come: float) -> list[tuple[int, float]]:
        """Each open task's weight, and how many offers of it are to come."""
        history, holders, weights = self._history, self._coverage.holders, self._weights
        times_offered, routed = history.times_offered, survey.unevenness
        useful = _USEFUL_SHARE * to_come
        for_each_time = useful * routed / (history.arrivals + _PRIOR_ARRIVALS)
        for_any_task = useful * (1 - routed) * survey.mean_rate + for_each_time * _PRIOR_OFFERS
        return [
            (weights[task], for_any_task + for_each_time * times_offered[task])
            for task in tasks
            if not holders[task]
        ]

    def _arrivals_to_come(self, elapsed: float | None) -> float:
        """At least 1, because the last arrival expected may not be the last."""
        seen = self._history.arrivals
        if self._expected_arrivals is not None:
            left = self._expected_arrivals - seen
            return left if left > 0 else 1 - left * _OVERRUN_SHARE
        if elapsed is None:
            return 2 * seen + _FIRST_GUESS_OF_ARRIVALS
        # An arrival at the very opening must not promise an endless stream.
        elapsed = min(max(elapsed, 0), 1)
        return 1 + (seen + 1) * (1 - elapsed) / (elapsed + 0.01)

    def _thrift(self, budget_left: int, open_value: int, to_come: float) -> float:
        """What a unit of value counts for while money is short: the budget's shadow price."""
        history = self._history
        whole_over_past = 1 + to_come / (history.arrivals + 1)
        in_reach = min((history.tasks_seen + 1) * whole_over_past / len(history.times_offered), 1)
        time_left = to_come / (history.arrivals + to_come)
        money_left = budget_left / (self._account.budget or budget_left)
        affordable = sqrt(budget_left / (open_value * in_reach))
        return min(_THRIFT_SCALE * affordable * money_left / time_left, 1)
