"""A campaign's terms apart from its tasks, in minor units and milliseconds."""

from datetime import timedelta
from functools import cached_property
from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace

from streamauction.auction.bids import BidKey
from streamauction.auction.market import TaskChanges, in_amounts
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.bulk import read_json
from streamauction.messages.campaign import STORED, Campaign, Limits, Readings
from streamauction.messages.durations import duration_ms
from streamauction.messages.moments import from_optional_ms, to_optional_ms
from streamauction.messages.money import from_minor, to_minor

_AMOUNTS = frozenset({"held_per_gateway", "paid_per_user", "paid_per_gateway"})


class LimitValues(Struct, frozen=True, omit_defaults=True):
    """See `Limits`."""

    tasks_per_bid: int | None = None
    gateways: frozenset[str] | None = None
    blocked_users: frozenset[str] | None = None
    own_users: bool | None = None
    bids_per_gateway: int | None = None
    awards_per_user: int | None = None
    held_per_gateway: int | None = None
    paid_per_user: int | None = None
    paid_per_gateway: int | None = None

    @classmethod
    def of(cls, limits: Limits, decimals: int) -> Self:
        values = limits.in_minor_units(decimals)
        values |= {name: frozenset(v) for name, v in values.items() if isinstance(v, list)}
        return cls(**values)

    def as_limits(self, decimals: int) -> Limits:
        values = {n: v for n in self.__struct_fields__ if (v := getattr(self, n)) is not None}
        values |= {name: sorted(v) for name, v in values.items() if isinstance(v, frozenset)}
        values |= {name: from_minor(values[name], decimals) for name in _AMOUNTS & values.keys()}
        return Limits(**values)


class CampaignSettings(Struct, frozen=True, omit_defaults=True, dict=True):
    """It outlives the close. Its field names are stored: add new ones with defaults."""

    campaign: str
    terms_fingerprint: str
    """Of the terms with which it was opened."""
    mechanism: str
    currency: str
    decimals: int
    """As at the opening, whatever has become of the currency since."""
    task_count: int
    """Without those that are retired."""
    resolution: int | None = None
    budget: int | None = None
    expected_arrivals: int | None = None
    opens_ms: int | None = None
    observe_until_ms: int | None = None
    closes_ms: int | None = None
    deliver_within_ms: int | None = None
    confirmed_by: str | None = None
    refill_ms: int | None = None
    budget_per_day: int | None = None
    limits: LimitValues | None = None
    edition: int = 1
    min_payment: int | None = None
    min_share: float | None = None
    readings: str | None = None
    """In JSON, as no decision reads it."""

    @classmethod
    def of(cls, campaign: Campaign, resolution: int | None) -> Self:
        return cls(
            campaign=campaign.campaign,
            terms_fingerprint=campaign.fingerprint(),
            mechanism=campaign.mechanism,
            currency=campaign.currency,
            decimals=campaign.minor_digits,
            task_count=len(campaign.tasks),
            resolution=resolution,
            expected_arrivals=campaign.expected_arrivals,
            opens_ms=to_optional_ms(campaign.opens_at),
            observe_until_ms=to_optional_ms(campaign.observe_until),
            confirmed_by=campaign.confirmed_by,
            refill_ms=_length_ms(campaign.refill),
            edition=campaign.edition,
        ).amended_to(campaign)

    def amended_to(self, campaign: Campaign) -> Self:
        """With those of the campaign's terms that an operator may change."""
        budget, per_day, decimals = campaign.budget, campaign.budget_per_day, self.decimals
        least = campaign.min_payment
        return replace(
            self,
            budget=None if budget is None else to_minor(budget, decimals),
            budget_per_day=None if per_day is None else to_minor(per_day, decimals),
            closes_ms=to_optional_ms(campaign.closes_at),
            limits=campaign.limits and LimitValues.of(campaign.limits, decimals),
            deliver_within_ms=_length_ms(campaign.deliver_within),
            min_payment=None if least is None else to_minor(least, decimals),
            min_share=campaign.min_share,
            readings=campaign.readings.model_dump_json() if campaign.readings else None,
        )

    def amendable_terms(self) -> dict[str, Any]:
        """Those same terms, as `Campaign` holds them."""
        budget, per_day, decimals = self.budget, self.budget_per_day, self.decimals
        least, readings = self.min_payment, self.readings
        return {
            "budget": None if budget is None else from_minor(budget, decimals),
            "budget_per_day": None if per_day is None else from_minor(per_day, decimals),
            "closes_at": from_optional_ms(self.closes_ms),
            "limits": self.limits and self.limits.as_limits(decimals),
            "deliver_within": length_of(self.deliver_within_ms),
            "min_payment": None if least is None else from_minor(least, decimals),
            "min_share": self.min_share,
            "readings": readings and Readings.model_validate_json(readings),
        }

    def terms_changed_from(self, earlier: "CampaignSettings") -> dict[str, Any]:
        before = earlier.amendable_terms()
        return {name: term for name, term in self.amendable_terms().items() if term != before[name]}

    def full_terms(self, opening_terms: str, task_changes: TaskChanges | None = None) -> Campaign:
        """The stored terms as they now stand. No table of currencies is asked."""
        campaign = Campaign.model_validate(read_json(opening_terms), context=STORED)
        terms = self.amendable_terms() | {"decimals": self.decimals}
        if task_changes:
            tasks = campaign.tasks | in_amounts(task_changes, self.decimals)
            terms["tasks"] = {name: value for name, value in tasks.items() if value is not None}
        return campaign.model_copy(update=terms)

    def offer_of(self, offer: str | None) -> str | None:
        """An offer counts only where users return. Elsewhere it is ignored, whatever it holds."""
        return offer if self.users_return else None

    def key_of(self, user: str, offer: str | None) -> BidKey:
        return BidKey(self.campaign, user, self.offer_of(offer))

    @cached_property
    def users_return(self) -> bool:
        """Whether a user may bid again, under another offer."""
        return self.refill_ms is not None or MECHANISMS[self.mechanism].prices_tasks

    @cached_property
    def least_payment(self) -> int:
        """Nobody wins for less. Edition 1 lets a bid of nothing win a price of nothing."""
        return 0 if self.edition == 1 else max(1, self.min_payment or 0)

    @cached_property
    def gives_quotes(self) -> bool:
        mechanism = MECHANISMS[self.mechanism]
        return mechanism.prices_tasks or (mechanism.quotes_to_phones and self.readings is not None)

    @cached_property
    def checks_currency_and_tasks(self) -> bool:
        """Whether a bid is refused if its currency is wrong, or it names none of the tasks."""
        return self.has_terms_after_1_0

    @cached_property
    def has_terms_after_1_0(self) -> bool:
        """Whether it needs more than release 1.0 had, whose traces hold nothing but bids."""
        terms = self.deliver_within_ms, self.budget_per_day, self.limits
        return self.edition > 1 or self.users_return or any(term is not None for term in terms)


def _length_ms(length: timedelta | None) -> int | None:
    return None if length is None else duration_ms(length)


def length_of(length_ms: int | None) -> timedelta | None:
    return None if length_ms is None else timedelta(milliseconds=length_ms)
