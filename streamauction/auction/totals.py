"""What a campaign has decided and spent so far, and how that is reported."""

from msgspec import Struct

from streamauction.auction.settings import CampaignSettings, length_of
from streamauction.messages.control import CampaignStatus
from streamauction.messages.moments import from_ms, from_optional_ms
from streamauction.messages.money import from_minor
from streamauction.messages.replies import Summary


class Totals(Struct, omit_defaults=True):
    """They outlive the close. The field names are stored: add new ones with defaults."""

    last_seq: int = 0
    winners: int = 0
    """Accepted decisions."""
    spend: int = 0
    """What those decisions pay."""
    open_awards: int = 0
    reserved: int = 0
    """What the open awards would pay."""
    lapsed: int = 0
    """What was awarded and then not paid: missed, forfeited or voided."""
    value: int = 0
    """Of what was delivered."""
    tasks_covered: int = 0
    closed_ms: int | None = None


def summary_of(settings: CampaignSettings, totals: Totals, closed_ms: int) -> Summary:
    return Summary(
        campaign=settings.campaign,
        last_seq=totals.last_seq,
        winners=totals.winners,
        total_owed=from_minor(totals.spend, settings.decimals),
        currency=settings.currency,
        closed_at=from_ms(closed_ms),
    )


def status_of(
    settings: CampaignSettings,
    totals: Totals,
    phase: str,
    undecided: int,
    budget_gone: str | None = None,
) -> CampaignStatus:
    decimals, on_delivery = settings.decimals, settings.deliver_within_ms is not None
    return CampaignStatus(
        campaign=settings.campaign,
        mechanism=settings.mechanism,
        phase=phase,
        currency=settings.currency,
        last_seq=totals.last_seq,
        undecided=undecided,
        winners=totals.winners,
        spend=from_minor(totals.spend, decimals),
        utility=from_minor(totals.value - totals.spend, decimals),
        tasks=settings.task_count,
        tasks_covered=totals.tasks_covered,
        expected_arrivals=settings.expected_arrivals,
        opens_at=from_optional_ms(settings.opens_ms),
        closed_at=from_optional_ms(totals.closed_ms),
        confirmed_by=settings.confirmed_by,
        edition=None if settings.edition == 1 else settings.edition,
        budget_gone=budget_gone,
        open_awards=totals.open_awards if on_delivery else None,
        reserved=from_minor(totals.reserved, decimals) if on_delivery else None,
        lapsed=from_minor(totals.lapsed, decimals) if on_delivery else None,
        refill=length_of(settings.refill_ms),
        **settings.amendable_terms(),
    )
