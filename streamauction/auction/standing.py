"""The few figures of a campaign that outlive its close."""

from dataclasses import dataclass
from datetime import datetime

from streamauction.auction.market import Market
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import CampaignStatus
from streamauction.messages.moments import from_ms, to_ms
from streamauction.messages.money import from_minor
from streamauction.messages.replies import Summary


@dataclass(slots=True)
class Standing:
    """Its field names are part of the stored format: add new ones with defaults."""

    campaign: str
    terms_fingerprint: str
    mechanism: str
    currency: str
    decimals: int
    resolution: int | None
    task_count: int
    budget: int | None
    expected_arrivals: int | None
    opens_ms: int | None
    observe_until_ms: int | None
    closes_ms: int | None
    closed_ms: int | None = None
    last_seq: int = 0
    winners: int = 0
    spend: int = 0
    value: int = 0
    tasks_covered: int = 0

    @classmethod
    def at_opening(cls, campaign: Campaign, market: Market) -> "Standing":
        return cls(
            campaign=campaign.campaign,
            terms_fingerprint=campaign.fingerprint(),
            mechanism=campaign.mechanism,
            currency=campaign.currency,
            decimals=market.decimals,
            resolution=market.resolution,
            task_count=len(market.task_names),
            budget=market.terms.budget,
            expected_arrivals=campaign.expected_arrivals,
            opens_ms=_ms(campaign.opens_at),
            observe_until_ms=_ms(campaign.observe_until),
            closes_ms=_ms(campaign.closes_at),
        )

    def elapsed(self, started_ms: int, time_ms: int) -> float | None:
        """The share of the campaign's time that has passed, where a rule must go by the clock."""
        if self.expected_arrivals is not None or self.closes_ms is None:
            return None
        return (time_ms - started_ms) / max(1, self.closes_ms - started_ms)

    def summary(self, closed_ms: int) -> Summary:
        return Summary(
            campaign=self.campaign,
            last_seq=self.last_seq,
            winners=self.winners,
            total_owed=from_minor(self.spend, self.decimals),
            currency=self.currency,
            closed_at=from_ms(closed_ms),
        )

    def status(self, phase: str, undecided: int) -> CampaignStatus:
        return CampaignStatus(
            campaign=self.campaign,
            mechanism=self.mechanism,
            phase=phase,
            currency=self.currency,
            last_seq=self.last_seq,
            undecided=undecided,
            winners=self.winners,
            spend=from_minor(self.spend, self.decimals),
            budget=None if self.budget is None else from_minor(self.budget, self.decimals),
            utility=from_minor(self.value - self.spend, self.decimals),
            tasks=self.task_count,
            tasks_covered=self.tasks_covered,
            expected_arrivals=self.expected_arrivals,
            opens_at=moment(self.opens_ms),
            closes_at=moment(self.closes_ms),
            closed_at=moment(self.closed_ms),
        )


def moment(time_ms: int | None) -> datetime | None:
    return None if time_ms is None else from_ms(time_ms)


def _ms(at: datetime | None) -> int | None:
    return None if at is None else to_ms(at)
