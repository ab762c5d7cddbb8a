"""A bid's identity, and a bid as a campaign has taken it."""

from msgspec import Struct

from streamauction.mechanisms.valuation import Tasks


class BidKey(Struct, frozen=True, gc=False):
    """Each of these has one decision, for ever."""

    campaign: str
    user: str
    offer: str | None = None
    """None also where the campaign ignores offers."""


class TakenBid(Struct, frozen=True, array_like=True, gc=False):
    """The order of the fields is part of the stored format."""

    user: str
    offer: str | None
    gateway: str
    amount: int
    tasks: Tasks
    """Those that the campaign wants, by their places among its sorted task names."""
    fingerprint: int
    """Of the amount and all the tasks named. It tells a repeat from a different bid."""

    def key(self, campaign: str) -> BidKey:
        return BidKey(campaign, self.user, self.offer)


def without(tasks: Tasks, others: Tasks) -> Tasks:
    if not others:
        return tasks
    left_out = set(others)
    return tuple([task for task in tasks if task not in left_out])
