"""What every reader of the books starts from."""

from streamauction.auction.events import Opened
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.campaign import Campaign


def opening_of(journal: Journal, campaign: str) -> Opened:
    opened = journal.milestone(campaign, Opened)
    if opened is None:
        raise StreamAuctionError(f"the journal has no campaign named {campaign!r}")
    return opened


def terms_of(journal: Journal, campaign: str) -> Campaign:
    """As at the opening."""
    opened = opening_of(journal, campaign)
    return opened.outline.full_terms(opened.terms)
