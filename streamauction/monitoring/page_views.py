"""What the status page and the export of cells show of a campaign, beyond its totals."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal

import msgspec

from streamauction.auction.events import Closed, DecisionEvent, Event
from streamauction.auction.live_campaign import LiveCampaign, Sample
from streamauction.auction.market import Market
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.mechanisms.purchases import NEVER, BoughtOnce, Purchases, Refilling
from streamauction.messages.control import CELLS_A_PAGE, CampaignStatus, CellPage
from streamauction.messages.encoding import format_fine
from streamauction.messages.moments import from_ms, from_optional_ms
from streamauction.messages.money import from_minor
from streamauction.monitoring import history

LATEST_DECISIONS = 12
MAP_TASKS_MAX = 50_000
# A campaign's map should not vanish as it closes, yet closed campaigns must not fill the memory.
_CLOSED_KEPT = 4
_TASKS_SAMPLED_MAX = 2000
_LEFT_OF = {"budget": "budget_left", "budget_per_day": "left_today"}


@dataclass(frozen=True)
class TaskMap:
    """It shares the campaign's live lists. Tasks go by their numbers."""

    market: Market
    bought: Purchases

    @property
    def wanted(self) -> Sequence[int]:
        """In the order of their names."""
        market = self.market
        return market.wanted if market.task_changes else range(market.wanted_count)

    def freshness(self, tasks: Iterable[int], now_ms: int) -> list[float]:
        """1 at a reading that is paid for. Where values refill, it falls to 0 as they do."""
        bought = self.bought
        if not isinstance(bought, Refilling):
            return [float(bought.was_delivered(task)) for task in tasks]
        refill_ms, read_ms = bought.refill_ms, bought.last_delivered_ms
        return [
            1 - age / refill_ms if (age := now_ms - read_ms[task]) < refill_ms else 0.0
            for task in tasks
        ]

    def reserved(self, tasks: Iterable[int]) -> list[bool]:
        """Whether an open award promises a reading that the campaign lacks."""
        bought = self.bought
        if isinstance(bought, BoughtOnce):
            standing, delivered = bought.standing.holders, bought.delivered.holders
            return [standing[task] > 0 and not delivered[task] for task in tasks]
        assert isinstance(bought, Refilling)
        return [bought.last_bought_ms[task] > bought.last_delivered_ms[task] for task in tasks]

    def read_ms(self, tasks: Iterable[int]) -> list[int | None] | None:
        """The times of the latest readings, which are kept only where values refill."""
        if not isinstance(self.bought, Refilling):
            return None
        read_ms = self.bought.last_delivered_ms
        return [None if read_ms[task] == NEVER else read_ms[task] for task in tasks]

    def value_of(self, task: int) -> int:
        return self.market.terms.valuation.value((task,))

    def coverage(self, now_ms: int) -> float:
        """The mean freshness. Of many tasks that refill, an even sample is taken."""
        bought, count = self.bought, self.market.wanted_count
        if isinstance(bought, BoughtOnce):
            retired = sum(map(bought.was_delivered, self.market.retired.values()))
            return (bought.tasks_delivered - retired) / count
        sample = self.freshness(self.wanted[:: -(-count // _TASKS_SAMPLED_MAX)], now_ms)
        return sum(sample) / len(sample)


class _Described(msgspec.Struct):
    description: str | None = None


class PageView:
    """It follows a live campaign, and can outlast its close."""

    def __init__(self, live: LiveCampaign) -> None:
        self.history = live.history
        self.latest: deque[DecisionEvent] = deque(maxlen=LATEST_DECISIONS)
        self._live: LiveCampaign | None = live
        self._description: _Described | None = None
        self._last_tasks: TaskMap | None = None
        self._last_coverage = 0.0

    @property
    def tasks(self) -> TaskMap | None:
        """None once a very large campaign has closed."""
        live = self._live
        return TaskMap(live.market, live.account.bought) if live else self._last_tasks

    def description(self) -> str | None:
        if self._description is None and self._live:
            self._description = msgspec.json.decode(self._live.terms, type=_Described)
        return self._description.description if self._description else None

    def coverage(self, now_ms: int) -> float:
        tasks = self.tasks
        return tasks.coverage(now_ms) if tasks and self._live else self._last_coverage

    def note(self, event: Event) -> None:
        if isinstance(event, DecisionEvent):
            self.latest.append(event)
        elif isinstance(event, Closed) and (tasks := self.tasks):
            self.description()
            self._last_tasks = tasks if tasks.market.wanted_count <= MAP_TASKS_MAX else None
            self._last_coverage, self._live = tasks.coverage(event.time_ms), None

    def sample(self, state: CampaignState, now_ms: int) -> Sample:
        totals, now_ms = state.totals, moment_shown(state, now_ms)
        coverage = round(10_000 * self.coverage(now_ms))
        return Sample(now_ms, totals.spend, totals.reserved, totals.lapsed, coverage)

    def extend_history(self, state: CampaignState, now_ms: int) -> None:
        now_ms = moment_shown(state, now_ms)
        if history.is_due(self.history, now_ms):
            history.extend(self.history, self.sample(state, now_ms))

    def fill_history(self, state: CampaignState, until_ms: int, end_ms: int) -> None:
        """While events are replayed: the samples before the next, on the way to `end_ms`."""
        samples = self.history
        if not samples:
            samples.append(self.sample(state, state.now_ms))
        step_ms = history.step_over(end_ms - samples[0].time_ms)
        while (at_ms := max(samples[-1].time_ms + step_ms, state.now_ms)) < min(until_ms, end_ms):
            history.extend(samples, self.sample(state, at_ms))


class PageViews(dict[str, PageView]):
    def __init__(self) -> None:
        super().__init__()
        self._closed: deque[str] = deque()

    def note(self, committed: Iterable[Event]) -> None:
        for event in committed:
            if view := self.get(event.campaign):
                view.note(event)
                if isinstance(event, Closed):
                    self.keep_closed(event.campaign, view)

    def keep_closed(self, campaign: str, view: PageView) -> None:
        self[campaign] = view
        self._closed.append(campaign)
        if len(self._closed) > _CLOSED_KEPT:
            self.pop(self._closed.popleft(), None)


def budget_gone(state: CampaignState, view: PageView | None, now_ms: int) -> str | None:
    lowest_bid = min([event.bid.amount for event in view.latest], default=0) if view else 0
    return state.budget_gone(now_ms, lowest_bid)


def with_money(
    status: CampaignStatus, state: CampaignState, view: PageView | None, now_ms: int
) -> CampaignStatus:
    """As only a running service can tell it."""
    left = {
        _LEFT_OF[name]: from_minor(amount, state.settings.decimals)
        for name, amount in state.money_left(now_ms).items()
    }
    if not left:
        return status
    return status.model_copy(update=left | {"budget_gone": budget_gone(state, view, now_ms)})


def moment_shown(state: CampaignState, now_ms: int) -> int:
    """A closed campaign is shown as it was at its close."""
    closed_ms = state.totals.closed_ms
    return max(now_ms, state.now_ms) if closed_ms is None else closed_ms


def public_prices(state: CampaignState, tasks: Iterable[int], now_ms: int) -> list[int] | None:
    """In `FINE` units, and only where and while a quote would tell them to anybody."""
    live, settings = state.live, state.settings
    if live is None or live.closing or not settings.gives_quotes:
        return None
    if settings.opens_ms is not None and now_ms < settings.opens_ms:
        return None
    return live.rule.task_prices(tuple(tasks), now_ms)


def cell_page(state: CampaignState, view: PageView | None, start: int, now_ms: int) -> CellPage:
    """A page at a time, so that a large campaign keeps no other waiting."""
    settings, decimals = state.settings, state.settings.decimals
    if settings.resolution is None:
        cause = "the campaign's tasks are not H3 cells of one size, so they have no place on a map"
        raise RefusedError("not_allowed", cause)
    if view is None or (cells := view.tasks) is None:
        raise RefusedError("expired", "the campaign has closed, and its map is no longer kept")
    tasks, now_ms = cells.wanted[start : start + CELLS_A_PAGE], moment_shown(state, now_ms)
    prices, read_ms = public_prices(state, tasks, now_ms), cells.read_ms(tasks)
    return CellPage.model_construct(
        at=from_ms(now_ms),
        cell=[cells.market.task_names[task] for task in tasks],
        value=[from_minor(cells.value_of(task), decimals) for task in tasks],
        freshness=[round(share, 4) for share in cells.freshness(tasks, now_ms)],
        reserved=cells.reserved(tasks),
        read_at=None if read_ms is None else list(map(from_optional_ms, read_ms)),
        price=None if prices is None else [Decimal(format_fine(p, decimals)) for p in prices],
    )
