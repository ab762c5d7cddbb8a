"""A campaign's terms apart from its tasks, in minor units and milliseconds."""

from datetime import timedelta
from functools import cached_property
from typing import Any, Self

from msgspec import Struct
from msgspec.structs import replace

from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.bulk import read_json
from streamauction.messages.campaign import STORED, Campaign, Limits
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


class Outline(Struct, frozen=True, omit_defaults=True, dict=True):
    """It outlives the close. Its field names are stored: add new ones with defaults."""

    campaign: str
    terms_fingerprint: str
    """Of the terms with which it was opened."""
    mechanism: str
    currency: str
    decimals: int
    """As at the opening, whatever has become of the currency since."""
    task_count: int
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
            deliver_within_ms=_length_ms(campaign.deliver_within),
            confirmed_by=campaign.confirmed_by,
            refill_ms=_length_ms(campaign.refill),
        ).amended_to(campaign)

    def amended_to(self, campaign: Campaign) -> Self:
        """With those of the campaign's terms that an operator may change."""
        budget, per_day, decimals = campaign.budget, campaign.budget_per_day, self.decimals
        return replace(
            self,
            budget=None if budget is None else to_minor(budget, decimals),
            budget_per_day=None if per_day is None else to_minor(per_day, decimals),
            closes_ms=to_optional_ms(campaign.closes_at),
            limits=campaign.limits and LimitValues.of(campaign.limits, decimals),
        )

    def amendable_terms(self) -> dict[str, Any]:
        """Those same terms, as `Campaign` holds them."""
        budget, per_day, decimals = self.budget, self.budget_per_day, self.decimals
        return {
            "budget": None if budget is None else from_minor(budget, decimals),
            "budget_per_day": None if per_day is None else from_minor(per_day, decimals),
            "closes_at": from_optional_ms(self.closes_ms),
            "limits": self.limits and self.limits.as_limits(decimals),
        }

    def full_terms(self, opening_terms: str) -> Campaign:
        """The stored terms as they now stand. No table of currencies is asked."""
        campaign = Campaign.model_validate(read_json(opening_terms), context=STORED)
        return campaign.model_copy(update=self.amendable_terms() | {"decimals": self.decimals})

    @cached_property
    def users_return(self) -> bool:
        """Whether a user may bid again, under another offer."""
        return self.refill_ms is not None or MECHANISMS[self.mechanism].prices_tasks

    @cached_property
    def is_strict(self) -> bool:
        """Whether it has a term that the first release lacks, whose lenience we then drop."""
        terms = self.deliver_within_ms, self.budget_per_day, self.limits
        return self.users_return or any(term is not None for term in terms)


def _length_ms(length: timedelta | None) -> int | None:
    return None if length is None else duration_ms(length)
