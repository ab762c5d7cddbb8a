"""What gateways are told of a campaign."""

from typing import Any

from streamauction.auction.settings import CampaignSettings, length_of
from streamauction.auction.state import CampaignState
from streamauction.brokers.interface import Outbound
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.moments import from_optional_ms
from streamauction.messages.money import from_minor
from streamauction.messages.replies import Announcement
from streamauction.messages.streams import Stream


def announcement_of(state: CampaignState) -> Outbound:
    settings, mechanism = state.settings, MECHANISMS[state.settings.mechanism]
    live = state.live
    if live and live.closing and settings.deliver_within_ms:
        live = None  # It takes no more bids, though its last award may end only in days.
    announcement = Announcement(
        campaign=settings.campaign,
        open=live is not None,
        currency=settings.currency,
        decimals=settings.decimals,
        sealed=mechanism.sealed,
        opens_at=from_optional_ms(settings.opens_ms),
        closes_at=from_optional_ms(settings.closes_ms),
        resolution=settings.resolution,
        tasks=live.market.wanted_names if live else [],
        paused=True if live and live.account.timeline.paused_ms is not None else None,
        deliver_within=length_of(settings.deliver_within_ms),
        refill=length_of(settings.refill_ms),
        offers=settings.users_return or None,
        quotes=settings.gives_quotes or None,
        **(_terms_for_phones(settings) if settings.edition > 1 else {}),
    )
    return Outbound(Stream.CAMPAIGNS, "", settings.campaign, announcement.encode())


def _terms_for_phones(settings: CampaignSettings) -> dict[str, Any]:
    """With these, a phone can say what a trip pays, or why it does not."""
    terms = settings.amendable_terms()
    return {
        "edition": settings.edition,
        "min_payment": from_minor(settings.least_payment, settings.decimals),
        "confirmed_by": settings.confirmed_by,
        "limits": terms["limits"] and terms["limits"].numeric(),
        "readings": terms["readings"],
    }
