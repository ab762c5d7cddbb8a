"""A campaign's terms."""

import hashlib
import json
import re
from datetime import datetime
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
    ValidationInfo,
    field_validator,
    model_validator,
)

from streamauction.mechanisms.registry import DEFAULT_MECHANISM, MECHANISMS
from streamauction.messages import limits
from streamauction.messages.moments import from_ms, to_ms
from streamauction.messages.money import Amount, currency_decimals, from_minor, to_minor
from streamauction.messages.names import Name


def _in_utc(moment: datetime) -> datetime:
    if moment.tzinfo is None:
        raise ValueError("needs a time zone, as in 2027-01-31T18:00:00Z")
    try:
        return from_ms(to_ms(moment))
    except OverflowError:
        raise ValueError("is out of range") from None


STORED = object()
"""The validation context of terms from the journal, which were checked when they were opened."""

Deadline = Annotated[datetime, AfterValidator(_in_utc)]
Count = Annotated[int, Field(strict=True, ge=0, le=10**12)]


class TaskGroup(BaseModel):
    """Tasks that together are worth at most `cap`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    tasks: list[Name] = Field(fail_fast=True)
    cap: Amount


class Campaign(BaseModel):
    """What a platform wants to buy, and by which rule. It never changes once it is open."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    campaign: Name
    currency: str = Field(description="An ISO 4217 code.")
    tasks: dict[Name, Amount] = Field(description="Each task's value.")
    mechanism: str = DEFAULT_MECHANISM
    expected_arrivals: Count | None = Field(None, description="An estimate of the users to come.")
    observe: Count | None = Field(None, description="How many counted arrivals to observe.")
    decimals: Annotated[int, Field(strict=True, ge=0, le=limits.DECIMALS_MAX)] | None = Field(
        None, description="The digits of the minor unit, in place of the currency's own."
    )
    groups: dict[Name, TaskGroup] = Field(default_factory=dict)
    budget: Amount | None = Field(None, description="Payments never total more than this.")
    opens_at: Deadline | None = None
    observe_until: Deadline | None = None
    closes_at: Deadline | None = None
    description: str | None = Field(None, max_length=4096, description="A note for operators.")

    @property
    def minor_digits(self) -> int:
        digits = currency_decimals(self.currency) if self.decimals is None else self.decimals
        if digits is None:
            raise ValueError(
                f"currency: ISO 4217 gives {self.currency} no minor unit; set decimals"
            )
        return digits

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()

    def fingerprint(self) -> str:
        """Equal for equal terms, however they are spelled or ordered."""
        digits = self.minor_digits
        # Unset keys are left out, so that a key added by a later release changes no fingerprint.
        terms = self.model_dump(mode="json", exclude_none=True, exclude={"tasks", "description"})
        terms["decimals"] = digits
        terms["tasks"] = {task: to_minor(value, digits) for task, value in self.tasks.items()}
        terms["groups"] = {
            name: [sorted(set(group.tasks)), to_minor(group.cap, digits)]
            for name, group in self.groups.items()
        }
        if self.budget is not None:
            terms["budget"] = to_minor(self.budget, digits)
        return hashlib.sha256(json.dumps(terms, sort_keys=True).encode()).hexdigest()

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
        if isinstance(tasks, dict) and not 0 < len(tasks) <= limits.CAMPAIGN_TASKS_MAX:
            raise ValueError(f"must hold from 1 to {limits.CAMPAIGN_TASKS_MAX:,} tasks")
        return tasks

    @model_validator(mode="after")
    def _is_consistent(self, info: ValidationInfo) -> Self:
        if info.context is STORED:
            return self
        self._check_amounts()
        self._check_groups()
        self._check_mechanism()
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
            if minor > limits.AMOUNT_MINOR_MAX:
                raise ValueError(f"{'.'.join(where)}: is larger than 10^15 minor units")
            return minor

        total = sum(exactly(value, "tasks", task) for task, value in self.tasks.items())
        if total > limits.AMOUNT_MINOR_MAX:
            raise ValueError("tasks: the values total more than 10^15 minor units")
        for name, group in self.groups.items():
            exactly(group.cap, "groups", name, "cap")
        if self.budget is not None:
            exactly(self.budget, "budget")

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
        if mechanism.sealed and self.budget is not None:
            raise ValueError(
                f"budget: {self.mechanism} cannot keep to a budget truthfully; "
                "use an online mechanism such as adaptive"
            )
        ends_of_observation = (self.observe, self.expected_arrivals, self.observe_until)
        if mechanism.observes and all(end is None for end in ends_of_observation):
            raise ValueError(f"{self.mechanism} needs expected_arrivals, observe or observe_until")

    def _check_deadlines(self) -> None:
        names = ("opens_at", "observe_until", "closes_at")
        given = [(name, at) for name in names if (at := getattr(self, name)) is not None]
        for (earlier, first), (later, second) in pairwise(given):
            if second <= first:
                raise ValueError(f"{later}: must be after {earlier}")
