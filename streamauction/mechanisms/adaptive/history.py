"""What earlier arrivals have shown, in memory that does not grow with their number."""

from collections import deque

from streamauction.mechanisms.adaptive.costs import fit_costs
from streamauction.mechanisms.adaptive.notches import notch_of
from streamauction.mechanisms.adaptive.waiting import Waiting
from streamauction.mechanisms.rule import Bid, RuleState

_BIDS_KEPT = 1024
_BIDS_BETWEEN_SURVEYS_MAX = 2048


class Survey:
    """The market as it looked at one moment."""

    def __init__(
        self,
        sizes: list[int],
        amounts: list[int],
        *,
        task_count: int,
        arrivals: int,
        offers: int,
        repeats: int,
        squared_sizes: int,
    ) -> None:
        self.costs = fit_costs(sizes, amounts)
        self.waiting = Waiting(self.costs.chances)
        self.mean_rate = offers / task_count / arrivals
        """How often an arrival offers a given task."""
        self.bundle_size = squared_sizes / offers
        """How many tasks there are, on average, in an arrival that offers a given one."""
        self.bundle_cost_notch = self.costs.level + self.costs.slope * notch_of(self.bundle_size)
        # Both are variances of how often the tasks were offered, times their number squared.
        variance = (2 * repeats + offers) * task_count - offers * offers
        by_chance = offers * task_count - squared_sizes
        self.unevenness = max(1 - by_chance / variance, 0) if variance else 0
        """From 0, where every task is offered equally often, to 1, where each has its own rate."""


class History:
    def __init__(self, task_count: int) -> None:
        self.arrivals = 0
        self.times_offered = [0] * task_count
        self.tasks_seen = 0
        self._survey: Survey | None = None
        self._surveyed: RuleState | None = None
        """What the latest survey is made from."""
        self._bids = self._offers = self._repeats = self._squared_sizes = 0
        self._sizes: deque[int] = deque(maxlen=_BIDS_KEPT)
        self._amounts: deque[int] = deque(maxlen=_BIDS_KEPT)
        self._next_survey = 2

    def record(self, bid: Bid) -> None:
        tasks, amount = bid
        self.arrivals += 1
        if not tasks:
            return
        times_offered, repeats, size = self.times_offered, 0, len(tasks)
        for task in tasks:
            times = times_offered[task]
            times_offered[task] = times + 1
            if times:
                repeats += times
            else:
                self.tasks_seen += 1
        self._repeats += repeats
        self._offers += size
        self._squared_sizes += size * size
        self._sizes.append(size)
        self._amounts.append(amount)
        self._bids += 1
        if self._bids == self._next_survey:
            self._next_survey += min(1 + self._bids // 10, _BIDS_BETWEEN_SURVEYS_MAX)
            self._survey, self._surveyed = None, self._figures()

    def survey(self) -> Survey | None:
        """The latest survey. It is worked out on first use, so restoring never pays for one."""
        if self._survey is None and self._surveyed is not None:
            self._survey = Survey(**self._surveyed)
        return self._survey

    def snapshot(self) -> RuleState:
        return {
            "figures": self._figures(),
            "surveyed": self._surveyed,
            "times_offered": self.times_offered,
            "bids": self._bids,
            "next_survey": self._next_survey,
        }

    def resume(self, state: RuleState) -> None:
        figures = state["figures"]
        self._sizes.extend(figures["sizes"])
        self._amounts.extend(figures["amounts"])
        self.arrivals, self._offers = figures["arrivals"], figures["offers"]
        self._repeats, self._squared_sizes = figures["repeats"], figures["squared_sizes"]
        self._surveyed, self.times_offered = state["surveyed"], state["times_offered"]
        self._bids, self._next_survey = state["bids"], state["next_survey"]
        self.tasks_seen = sum(map(bool, self.times_offered))

    def _figures(self) -> RuleState:
        return {
            "sizes": list(self._sizes),
            "amounts": list(self._amounts),
            "task_count": len(self.times_offered),
            "arrivals": self.arrivals,
            "offers": self._offers,
            "repeats": self._repeats,
            "squared_sizes": self._squared_sizes,
        }
