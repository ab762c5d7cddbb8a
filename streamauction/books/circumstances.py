"""How a campaign stood when one bid came, found by replaying its events."""

from typing import NamedTuple

from streamauction.auction.events import Awarded, Decided, Held
from streamauction.auction.live_campaign import Bidding
from streamauction.auction.phases import Phase
from streamauction.auction.state import CampaignState
from streamauction.books.reading import opening_of
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal


class Circumstances(NamedTuple):
    task_names: list[str]
    value: int
    """Of the bid's tasks, by themselves."""
    added_value: int
    """Beside the wins that then stood or, with sealed bids, beside all the other winners."""
    caps: dict[str, int]
    """What each budget and limit still let it be paid."""


def circumstances_of(journal: Journal, event: Held | Decided | Awarded) -> Circumstances:
    bid, is_sealed = event.bid, event.phase == Phase.COLLECTING
    bidding = _replayed(journal, event.campaign, None if is_sealed else event.number)
    account, market = bidding.account, bidding.market
    if is_sealed and isinstance(event, Decided) and event.payment is not None:
        account.bought.settle((), bid.tasks, event.time_ms)
    return Circumstances(
        task_names=market.task_names,
        value=market.terms.valuation.value(bid.tasks),
        added_value=account.bought.worth(bid.tasks, event.time_ms),
        caps=account.caps(bid.user, bid.gateway, event.time_ms),
    )


def _replayed(journal: Journal, campaign: str, before: int | None) -> Bidding:
    state = CampaignState.restore(opening_of(journal, campaign))
    bidding = state.bidding  # The state lets go of it at the close.
    if bidding is None:
        raise StreamAuctionError(f"{campaign!r} has no opening")
    for event in journal.events(campaign, after=state.number):
        if event.number == before or state.bidding is None:
            break
        state.replay(event)
    return bidding
