"""What every reader of the books starts from."""

from collections.abc import Iterator

from streamauction.auction.entries import Entry
from streamauction.auction.standing import Standing
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.campaign import STORED, Campaign


def opening_of(journal: Journal, campaign: str) -> Entry:
    opened = journal.milestone(campaign, "opened")
    if opened is None:
        raise StreamAuctionError(f"the journal has no campaign named {campaign!r}")
    return opened


def standing_at_opening(journal: Journal, campaign: str) -> Standing:
    return Standing(**opening_of(journal, campaign).memo)


def terms_of(journal: Journal, campaign: str) -> Campaign:
    return Campaign.model_validate_json(opening_of(journal, campaign).body or b"", context=STORED)


def decisions_of(journal: Journal, campaign: str) -> Iterator[Entry]:
    return (entry for entry in journal.entries(campaign) if entry.seq is not None)
