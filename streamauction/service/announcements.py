"""What gateways are told of a campaign."""

from streamauction.auction.state import CampaignState
from streamauction.auction.totals import length_of
from streamauction.brokers.interface import Outbound
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.moments import from_optional_ms
from streamauction.messages.replies import Announcement
from streamauction.messages.streams import Stream


def announcement_of(state: CampaignState) -> Outbound:
    outline, mechanism = state.outline, MECHANISMS[state.outline.mechanism]
    bidding = state.bidding
    if bidding and bidding.closing and outline.deliver_within_ms:
        bidding = None  # It takes no more bids, though its last award may end only in days.
    announcement = Announcement(
        campaign=outline.campaign,
        open=bidding is not None,
        currency=outline.currency,
        decimals=outline.decimals,
        sealed=mechanism.sealed,
        opens_at=from_optional_ms(outline.opens_ms),
        closes_at=from_optional_ms(outline.closes_ms),
        resolution=outline.resolution,
        tasks=bidding.market.task_names if bidding else [],
        paused=True if bidding and bidding.account.timeline.paused_ms is not None else None,
        deliver_within=length_of(outline.deliver_within_ms),
        refill=length_of(outline.refill_ms),
        offers=outline.users_return or None,
        quotes=mechanism.prices_tasks or None,
    )
    return Outbound(Stream.CAMPAIGNS, "", outline.campaign, announcement.encode())
