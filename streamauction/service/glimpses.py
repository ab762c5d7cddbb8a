"""What the status page shows of a campaign, beyond its standing."""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from streamauction.auction.bidding import Bidding
from streamauction.auction.entries import Entry

LATEST_DECISIONS = 12
# A campaign's map should not vanish as it closes, yet closed campaigns must not fill the memory.
_CLOSED_KEPT = 4
_CLOSED_TASKS_MAX = 50_000


class Glimpse(NamedTuple):
    task_names: list[str]
    holders: list[int]
    """The live count of winners on each task."""
    latest: deque[Entry]


class Glimpses(dict[str, Glimpse]):
    def __init__(self) -> None:
        super().__init__()
        self._closed: deque[str] = deque()

    def follow(self, campaign: str, bidding: Bidding) -> None:
        latest = deque[Entry](maxlen=LATEST_DECISIONS)
        self[campaign] = Glimpse(bidding.market.task_names, bidding.bought.holders, latest)

    def note(self, committed: Iterable[Entry]) -> None:
        for entry in committed:
            glimpse = self.get(entry.campaign)
            if glimpse and entry.seq is not None:
                glimpse.latest.append(entry)
            elif glimpse and entry.kind == "closed":
                if len(glimpse.task_names) > _CLOSED_TASKS_MAX:
                    del self[entry.campaign]
                    continue
                self._closed.append(entry.campaign)
                if len(self._closed) > _CLOSED_KEPT:
                    del self[self._closed.popleft()]
