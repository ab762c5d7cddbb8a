"""A campaign's terms."""

import hashlib
import re
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SerializationInfo,
    ValidationInfo,
    field_validator,
    model_serializer,
    model_validator,
)
from pydantic_core import to_json

from streamauction.mechanisms.registry import (
    DEFAULT_MECHANISM,
    LATEST_EDITION,
    MECHANISMS,
    TOP_SHARE,
)
from streamauction.messages import limits as stated
from streamauction.messages.bulk import in_order, write_json
from streamauction.messages.durations import Duration, duration_ms, format_duration_ms
from streamauction.messages.moments import from_ms, to_ms
from streamauction.messages.money import (
    Amount,
    currency_decimals,
    from_minor,
    to_minor,
    unknown_currency,
)
from streamauction.messages.names import Name
from streamauction.messages.optional import if_set


def _in_utc(moment: datetime) -> datetime:
    if moment.tzinfo is None:
        raise ValueError("needs a time zone, as in 2027-01-31T18:00:00Z")
    try:
        return from_ms(to_ms(moment))
    except OverflowError:
        raise ValueError("is out of range") from None


def _not_a_flag(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError("must be a number")
    return value


_NEED_EDITION_2 = ("min_payment", "min_share", "readings")
_NOISE_DEFAULTS = {"unit": "dB", "range": (20, 130), "per_task": 3, "top_speed": 60}
_NOT_DUMPED = {"tasks", "groups", "description"}

STORED = object()
"""The validation context of terms from the journal, which were checked when they were opened."""

Deadline = Annotated[datetime, AfterValidator(_in_utc)]
Count = Annotated[int, Field(strict=True, ge=0, le=10**12)]
Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_not_a_flag)]
Share = Annotated[float, Field(ge=0, le=TOP_SHARE), BeforeValidator(_not_a_flag)]
Label = Annotated[str, Field(min_length=1, max_length=40)]


class TaskGroup(BaseModel):
    """Tasks that together are worth at most `cap`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    tasks: list[Name] = Field(fail_fast=True)
    cap: Amount


Names = Annotated[list[Name], Field(fail_fast=True)]


class Limits(BaseModel):
    """What one gateway or user may do. None looks at a bid's amount, so bids stay truthful."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    tasks_per_bid: Count | None = if_set("The most of the campaign's tasks in one bid.")
    gateways: Names | None = if_set("Only these may bid.")
    blocked_users: Names | None = if_set("These may not bid.")
    own_users: Annotated[bool, Field(strict=True)] | None = if_set(
        "Whether a user's name must start with its gateway's name and a colon."
    )
    bids_per_gateway: Count | None = if_set("In a UTC day.")
    awards_per_user: Count | None = if_set("Undelivered at one time.")
    held_per_gateway: Amount | None = if_set("The worth in a gateway's undelivered awards.")
    paid_per_user: Amount | None = if_set("In a UTC day.")
    paid_per_gateway: Amount | None = if_set("In a UTC day.")

    @model_validator(mode="after")
    def _is_small_enough(self) -> Self:
        if len(to_json([self.gateways, self.blocked_users])) > stated.LIMITS_BYTES_MAX:
            raise ValueError(f"the lists of names take over {stated.LIMITS_BYTES_MAX:,} bytes")
        return self

    def amounts(self) -> dict[str, Decimal]:
        return {name: value for name, value in self if isinstance(value, Decimal)}

    def numeric(self) -> "Limits | None":
        """Those that may be announced, as they name nobody. None where there are none."""
        numbers = {name: value for name, value in self if type(value) in (int, Decimal)}
        return self.model_validate(numbers) if numbers else None

    def in_minor_units(self, decimals: int) -> dict[str, Any]:
        """The limits that are set, the same however they are spelled or ordered."""
        limits = {name: value for name, value in self if value is not None and value is not False}
        limits |= {name: sorted(set(v)) for name, v in limits.items() if isinstance(v, list)}
        return limits | {name: to_minor(v, decimals) for name, v in self.amounts().items()}


class Readings(BaseModel):
    """What a phone must measure. The auctioneer only stores and announces it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    quantity: Label | None = if_set(
        "What is measured. With none, positions alone count. `noise` uses a phone's microphone, "
        "and its defaults are dB, from 20 to 130, 3 readings a task and 60 km/h."
    )
    unit: Label | None = if_set()
    range: tuple[Number, Number] | None = if_set("Values outside it are refused.")
    per_task: int = Field(
        1, strict=True, ge=1, le=10_000, description="Good readings that make a cell delivered."
    )
    top_speed: Number = Field(200.0, gt=0, description="In km/h. A faster reading is refused.")
    max_age: Duration = Field(
        timedelta(minutes=30),
        description="An older reading earns nothing, unless an open award covers it.",
    )

    @model_validator(mode="before")
    @classmethod
    def _with_the_defaults_for_noise(cls, given: Any) -> Any:
        if isinstance(given, dict) and str(given.get("quantity")).strip().lower() == "noise":
            return _NOISE_DEFAULTS | given | {"quantity": "noise"}
        return given

    @model_validator(mode="after")
    def _has_a_usable_range(self) -> Self:
        if self.range and self.range[0] >= self.range[1]:
            raise ValueError("range: must be [lowest, highest]")
        return self


class Amendment(BaseModel):
    """New values for a live campaign. A key that is left out stays as it is; null removes it."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    budget: Amount | None = None
    budget_per_day: Amount | None = None
    closes_at: Deadline | None = None
    limits: Limits | None = Field(None, description="It replaces all the limits.")
    deliver_within: Duration | None = Field(None, description="For awards made from now on.")
    min_payment: Amount | None = None
    min_share: Share | None = None
    readings: Readings | None = Field(None, description="It replaces all that was set.")
    tasks: dict[Name, Amount | None] | None = Field(
        None,
        max_length=stated.CAMPAIGN_TASKS_MAX,
        description="A value adds or revalues a task, and null retires it. The others stay.",
    )

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self if name in self.model_fields_set}

    @model_serializer
    def _as_given(self, _info: SerializationInfo) -> dict[str, Any]:
        return {name: _as_written(value) for name, value in self.given().items()}


def _as_written(value: object) -> object:
    if isinstance(value, Decimal):
        return f"{value:f}"
    if isinstance(value, timedelta):
        return format_duration_ms(duration_ms(value))
    if isinstance(value, dict):
        return {task: _as_written(amount) for task, amount in value.items()}
    return value


class Campaign(BaseModel):
    """What a platform wants to buy, and by which rule."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    campaign: Name
    currency: str = Field(description="An ISO 4217 code.")
    tasks: dict[Name, Amount] = Field(description="Each task's value.")
    mechanism: str = DEFAULT_MECHANISM
    expected_arrivals: Count | None = Field(None, description="An estimate of the users to come.")
    observe: Count | None = Field(None, description="How many counted arrivals to observe.")
    decimals: Annotated[int, Field(strict=True, ge=0, le=stated.DECIMALS_MAX)] | None = Field(
        None, description="The digits of the minor unit, in place of the currency's own."
    )
    groups: dict[Name, TaskGroup] = Field(default_factory=dict)
    budget: Amount | None = Field(None, description="Payments never total more than this.")
    opens_at: Deadline | None = None
    observe_until: Deadline | None = None
    closes_at: Deadline | None = None
    description: str | None = Field(None, max_length=4096, description="A note for operators.")
    deliver_within: Duration | None = if_set("Pay on delivery, which must come within this time.")
    confirmed_by: Name | None = if_set("The only sender whose deliveries count.")
    refill: Duration | None = if_set("A bought task regains its value over this time.")
    budget_per_day: Amount | None = if_set("A UTC day's awards never total more than this.")
    limits: Limits | None = if_set()
    edition: int = Field(
        1,
        strict=True,
        ge=1,
        le=LATEST_EDITION,
        description="Of the rules. Released decisions never change, so corrections need a new one.",
        exclude_if=lambda edition: edition == 1,
    )
    min_payment: Amount | None = if_set("A bid whose price is below this loses, whatever it asked.")
    min_share: Share | None = if_set("For tariff: the least share of its worth that a task pays.")
    readings: Readings | None = if_set()

    @property
    def minor_digits(self) -> int:
        digits = currency_decimals(self.currency) if self.decimals is None else self.decimals
        if digits is None:
            raise ValueError(f"currency: {unknown_currency(self.currency)}")
        return digits

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()

    def fingerprint(self) -> str:
        """Equal for equal terms, however they are spelled or ordered."""
        digits = self.minor_digits
        # Unset keys are left out, so that a key added by a later release changes no fingerprint.
        terms = self.model_dump(mode="json", exclude_none=True, exclude=_NOT_DUMPED)
        terms["decimals"] = digits
        terms["tasks"] = {task: to_minor(self.tasks[task], digits) for task in in_order(self.tasks)}
        terms["groups"] = {
            name: [in_order(set(self.groups[name].tasks)), to_minor(self.groups[name].cap, digits)]
            for name in in_order(self.groups)
        }
        terms |= {name: to_minor(amount, digits) for name, amount in self._amounts().items()}
        if self.limits is not None:
            terms["limits"] = dict(sorted(self.limits.in_minor_units(digits).items()))
        return hashlib.sha256(write_json(dict(sorted(terms.items())))).hexdigest()

    def _budgets(self) -> dict[str, Decimal]:
        budgets = {"budget": self.budget, "budget_per_day": self.budget_per_day}
        return {name: amount for name, amount in budgets.items() if amount is not None}

    def _amounts(self) -> dict[str, Decimal]:
        return {name: value for name, value in self if isinstance(value, Decimal)}

    @field_validator("currency")
    @classmethod
    def _in_capitals(cls, currency: str) -> str:
        if not re.fullmatch(r"[A-Za-z0-9]{2,12}", currency):
            raise ValueError("must be a code such as EUR")
        return currency.upper()

    @field_validator("mechanism")
    @classmethod
    def _is_registered(cls, mechanism: str) -> str:
        if mechanism.lower() not in MECHANISMS:
            raise ValueError(f"must be one of {', '.join(MECHANISMS)}")
        return mechanism.lower()

    @field_validator("tasks", mode="before")
    @classmethod
    def _within_the_limit(cls, tasks: Any) -> Any:
        if isinstance(tasks, dict) and not 0 < len(tasks) <= stated.CAMPAIGN_TASKS_MAX:
            raise ValueError(f"must hold from 1 to {stated.CAMPAIGN_TASKS_MAX:,} tasks")
        return tasks

    @model_validator(mode="after")
    def _is_consistent(self, info: ValidationInfo) -> Self:
        if info.context is STORED:
            return self
        self._check_amounts()
        self._check_groups()
        self._check_mechanism()
        self._check_edition()
        self._check_deadlines()
        return self

    def _check_amounts(self) -> None:
        digits = self.minor_digits

        def exactly(amount: Decimal, *where: str) -> int:
            minor = to_minor(amount, digits)
            if from_minor(minor, digits) != amount:
                raise ValueError(
                    f"{'.'.join(where)}: {amount} has more than {digits} decimals; "
                    "round it or set decimals"
                )
            if minor > stated.AMOUNT_MINOR_MAX:
                raise ValueError(f"{'.'.join(where)}: is larger than 10^15 minor units")
            return minor

        total = sum(exactly(value, "tasks", task) for task, value in self.tasks.items())
        if total > stated.AMOUNT_MINOR_MAX:
            raise ValueError("tasks: the values total more than 10^15 minor units")
        for name, group in self.groups.items():
            exactly(group.cap, "groups", name, "cap")
        for name, amount in self._amounts().items():
            exactly(amount, name)
        for name, amount in self.limits.amounts().items() if self.limits else ():
            exactly(amount, "limits", name)

    def _check_groups(self) -> None:
        group_of: dict[str, str] = {}
        for name, group in self.groups.items():
            for task in group.tasks:
                if task not in self.tasks:
                    raise ValueError(f"groups.{name}: {task!r} is not a task of the campaign")
                if group_of.setdefault(task, name) != name:
                    raise ValueError(f"groups.{name}: {task!r} is already in {group_of[task]!r}")

    def _check_mechanism(self) -> None:
        mechanism = MECHANISMS[self.mechanism]
        if mechanism.sealed:
            self._check_sealed()
        if self.confirmed_by is not None and self.deliver_within is None:
            raise ValueError("confirmed_by: needs deliver_within")
        if self.refill is not None and not mechanism.refills:
            able = " or ".join(name for name, other in MECHANISMS.items() if other.refills)
            raise ValueError(f"refill: {self.mechanism} buys each task once; use {able}")
        if self.groups and (self.refill is not None or mechanism.prices_tasks):
            cause = self.mechanism if mechanism.prices_tasks else "refill"
            raise ValueError(f"groups: with {cause}, each task has a value of its own")
        if mechanism.prices_tasks and self.refill is None and self.closes_at is None:
            raise ValueError(f"{self.mechanism} needs refill or closes_at")
        ends_of_observation = (self.observe, self.expected_arrivals, self.observe_until)
        if mechanism.observes and all(end is None for end in ends_of_observation):
            raise ValueError(f"{self.mechanism} needs expected_arrivals, observe or observe_until")

    def _check_edition(self) -> None:
        for name in _NEED_EDITION_2:
            if self.edition < 2 and getattr(self, name) is not None:
                raise ValueError(f"{name}: needs edition = 2")
        if self.min_share is not None and not MECHANISMS[self.mechanism].prices_tasks:
            raise ValueError(f"min_share: is for tariff, and the mechanism is {self.mechanism}")
        if self.readings is not None and self.deliver_within is None:
            raise ValueError("readings: needs deliver_within")

    def _check_sealed(self) -> None:
        daily = self.limits.amounts() if self.limits else {}
        for name in [*self._budgets(), *(f"limits.{n}" for n in daily if n.startswith("paid"))]:
            raise ValueError(
                f"{name}: {self.mechanism} cannot keep to a budget truthfully; "
                "use an online mechanism such as adaptive"
            )
        if self.deliver_within is not None:
            raise ValueError(
                f"deliver_within: {self.mechanism} decides only at the close; "
                "use an online mechanism such as adaptive"
            )

    def _check_deadlines(self) -> None:
        names = ("opens_at", "observe_until", "closes_at")
        given = [(name, at) for name in names if (at := getattr(self, name)) is not None]
        for (earlier, first), (later, second) in pairwise(given):
            if second <= first:
                raise ValueError(f"{later}: must be after {earlier}")
