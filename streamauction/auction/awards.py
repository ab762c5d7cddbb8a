"""The awards that wait for their deliveries, and when each lapses."""

from collections import OrderedDict

from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded

GRACE_MS = 60_000
"""For how long no award lapses after an interruption, unless `deliver_within` is shorter."""


class OpenAwards(OrderedDict[BidKey, Awarded]):
    """In the order in which they were made, which is that of their deadlines."""

    grace_ends_ms: int | None = None

    @property
    def oldest(self) -> Awarded:
        return next(iter(self.values()))

    @property
    def next_lapse_ms(self) -> int | None:
        if not self:
            return None
        deadline_ms, grace_ends_ms = self.oldest.deliver_by_ms, self.grace_ends_ms
        return deadline_ms if grace_ends_ms is None else max(deadline_ms, grace_ends_ms)
