"""What the status page shows of a campaign, beyond its status."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from streamauction.auction.bidding import Bidding
from streamauction.auction.events import Closed, DecisionEvent, Event
from streamauction.mechanisms.purchases import BoughtOnce, Purchases
from streamauction.mechanisms.refilling import NEVER, Refilling

LATEST_DECISIONS = 12
# A campaign's map should not vanish as it closes, yet closed campaigns must not fill the memory.
_CLOSED_KEPT = 4
_CLOSED_TASKS_MAX = 50_000


class PageView(NamedTuple):
    task_names: list[str]
    bought: Purchases
    latest: deque[DecisionEvent]

    def delivered(self) -> list[bool]:
        if isinstance(self.bought, Refilling):
            return [time_ms != NEVER for time_ms in self.bought.last_delivered_ms]
        assert isinstance(self.bought, BoughtOnce)
        return list(map(bool, self.bought.delivered.holders))


class PageViews(dict[str, PageView]):
    def __init__(self) -> None:
        super().__init__()
        self._closed: deque[str] = deque()

    def follow(self, campaign: str, bidding: Bidding) -> None:
        latest = deque[DecisionEvent](maxlen=LATEST_DECISIONS)
        self[campaign] = PageView(bidding.market.task_names, bidding.account.bought, latest)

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
