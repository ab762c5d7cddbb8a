"""What every reader of the books starts from."""

from collections.abc import Iterator

from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, AwardEnd, Decided, DecisionEvent, Opened
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal


def opening_of(journal: Journal, campaign: str) -> Opened:
    opened = journal.milestone(campaign, Opened)
    if opened is None:
        raise StreamAuctionError(f"the journal has no campaign named {campaign!r}")
    return opened


def outcomes(
    journal: Journal, campaign: str
) -> Iterator[tuple[Decided | Awarded, DecisionEvent | None]]:
    """Each bid as it was judged, with its decision, in `seq` order. The open awards come last."""
    awards: dict[BidKey, Awarded] = {}
    for event in journal.events(campaign):
        if isinstance(event, Decided):
            yield event, event
        elif isinstance(event, Awarded):
            awards[event.bid.key(campaign)] = event
        elif isinstance(event, AwardEnd):
            award = awards.pop(event.bid.key(campaign), None)
            if award is None:
                raise StreamAuctionError(f"decision {event.seq} has no award; run `verify`")
            yield award, event
    for award in awards.values():
        yield award, None
