"""What the status page and the export of cells show of a campaign, beyond its status."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from streamauction.auction import history
from streamauction.auction.events import Closed, DecisionEvent, Event
from streamauction.auction.history import Sample
from streamauction.auction.live_campaign import Bidding
from streamauction.auction.state import CampaignState
from streamauction.mechanisms.purchases import BoughtOnce, Purchases
from streamauction.mechanisms.refilling import NEVER, Refilling
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.valuation import Valuation

LATEST_DECISIONS = 12
# A campaign's map should not vanish as it closes, yet closed campaigns must not fill the memory.
_CLOSED_KEPT = 4
_CLOSED_TASKS_MAX = 50_000
_TASKS_SAMPLED_MAX = 2000
ALL_TASKS = slice(None)


@dataclass(frozen=True)
class PageView:
    """It shares the campaign's live lists, and can outlast its close."""

    task_names: list[str]
    valuation: Valuation
    bought: Purchases
    history: list[Sample]
    latest: deque[DecisionEvent] = field(default_factory=lambda: deque(maxlen=LATEST_DECISIONS))

    def freshness(self, tasks: slice, now_ms: int) -> list[float]:
        """1 at a reading that is paid for. Where values refill, it falls to 0 as they do."""
        bought = self.bought
        if isinstance(bought, BoughtOnce):
            return [float(holders > 0) for holders in bought.delivered.holders[tasks]]
        assert isinstance(bought, Refilling)
        refill_ms = bought.refill_ms
        return [
            1 - age / refill_ms if (age := now_ms - read_ms) < refill_ms else 0.0
            for read_ms in bought.last_delivered_ms[tasks]
        ]

    def reserved(self, tasks: slice) -> list[bool]:
        """Whether an open award promises a reading that the campaign lacks."""
        bought = self.bought
        if isinstance(bought, BoughtOnce):
            pairs = zip(
                bought.standing.holders[tasks], bought.delivered.holders[tasks], strict=True
            )
            return [standing > 0 and not delivered for standing, delivered in pairs]
        assert isinstance(bought, Refilling)
        pairs = zip(bought.last_bought_ms[tasks], bought.last_delivered_ms[tasks], strict=True)
        return [won_ms > read_ms for won_ms, read_ms in pairs]

    def read_ms(self, tasks: slice) -> list[int | None] | None:
        """The times of the latest readings, which are kept only where values refill."""
        if not isinstance(self.bought, Refilling):
            return None
        return [None if at == NEVER else at for at in self.bought.last_delivered_ms[tasks]]

    def coverage(self, now_ms: int) -> float:
        """The mean freshness. Of many tasks that refill, an even sample is taken."""
        count = len(self.task_names)
        if isinstance(self.bought, BoughtOnce):
            return self.bought.tasks_delivered / count
        sample = self.freshness(slice(None, None, -(-count // _TASKS_SAMPLED_MAX)), now_ms)
        return sum(sample) / len(sample)

    def sample(self, state: CampaignState, now_ms: int) -> Sample:
        totals, now_ms = state.totals, moment_shown(state, now_ms)
        coverage = round(10_000 * self.coverage(now_ms))
        return Sample(now_ms, totals.spend, totals.reserved, totals.lapsed, coverage)

    def extend_history(self, state: CampaignState, now_ms: int) -> None:
        if history.is_due(self.history, now_ms):
            history.extend(self.history, self.sample(state, now_ms))


class PageViews(dict[str, PageView]):
    def __init__(self) -> None:
        super().__init__()
        self._closed: deque[str] = deque()

    def follow(self, campaign: str, bidding: Bidding) -> None:
        market, bought = bidding.market, bidding.account.bought
        self[campaign] = PageView(
            market.task_names, market.terms.valuation, bought, bidding.history
        )

    def note(self, committed: Iterable[Event]) -> None:
        for event in committed:
            view = self.get(event.campaign)
            if view and isinstance(event, DecisionEvent):
                view.latest.append(event)
            elif view and isinstance(event, Closed):
                if len(view.task_names) > _CLOSED_TASKS_MAX:
                    del self[event.campaign]
                    continue
                self._closed.append(event.campaign)
                if len(self._closed) > _CLOSED_KEPT:
                    del self[self._closed.popleft()]


def moment_shown(state: CampaignState, now_ms: int) -> int:
    """A closed campaign is shown as it was at its close."""
    closed_ms = state.totals.closed_ms
    return max(now_ms, state.now_ms) if closed_ms is None else closed_ms


def public_prices(state: CampaignState, tasks: slice, now_ms: int) -> list[int] | None:
    """In `FINE` units, and only where and while a quote would tell them to anybody."""
    bidding, outline = state.bidding, state.outline
    if bidding is None or bidding.closing or not MECHANISMS[outline.mechanism].prices_tasks:
        return None
    if outline.opens_ms is not None and now_ms < outline.opens_ms:
        return None
    return bidding.rule.task_prices(tuple(range(outline.task_count)[tasks]), now_ms)
