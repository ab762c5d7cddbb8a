"""What a campaign has decided and spent so far, and how that is reported."""

from datetime import timedelta

from msgspec import Struct

from streamauction.auction.settings import Outline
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


def summary_of(outline: Outline, totals: Totals, closed_ms: int) -> Summary:
    return Summary(
        campaign=outline.campaign,
        last_seq=totals.last_seq,
        winners=totals.winners,
        total_owed=from_minor(totals.spend, outline.decimals),
        currency=outline.currency,
        closed_at=from_ms(closed_ms),
    )


def status_of(outline: Outline, totals: Totals, phase: str, undecided: int) -> CampaignStatus:
    decimals, on_delivery = outline.decimals, outline.deliver_within_ms is not None
    return CampaignStatus(
        campaign=outline.campaign,
        mechanism=outline.mechanism,
        phase=phase,
        currency=outline.currency,
        last_seq=totals.last_seq,
        undecided=undecided,
        winners=totals.winners,
        spend=from_minor(totals.spend, decimals),
        utility=from_minor(totals.value - totals.spend, decimals),
        tasks=outline.task_count,
        tasks_covered=totals.tasks_covered,
        expected_arrivals=outline.expected_arrivals,
        opens_at=from_optional_ms(outline.opens_ms),
        closed_at=from_optional_ms(totals.closed_ms),
        deliver_within=length_of(outline.deliver_within_ms),
        open_awards=totals.open_awards if on_delivery else None,
        reserved=from_minor(totals.reserved, decimals) if on_delivery else None,
        lapsed=from_minor(totals.lapsed, decimals) if on_delivery else None,
        refill=length_of(outline.refill_ms),
        **outline.amendable_terms(),
    )


def length_of(length_ms: int | None) -> timedelta | None:
    return None if length_ms is None else timedelta(milliseconds=length_ms)
