"""What operators and payers ask, as commands or as steps of a trace, and what they are told."""

from datetime import datetime
from decimal import Decimal
from typing import Any, Literal, Self, get_args

from msgspec import Struct
from pydantic import BaseModel, ConfigDict, Field, model_validator

from streamauction.messages.arrival import GatewayMessage
from streamauction.messages.campaign import Amendment, Campaign, Limits, Readings
from streamauction.messages.durations import Duration
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX
from streamauction.messages.money import Amount, Total
from streamauction.messages.names import Name
from streamauction.messages.optional import if_set
from streamauction.messages.replies import ErrorReply, Reply

CELLS_A_PAGE = 5000
_ACTION_OF_FIELD = {"changes": "amend", "user": "void", "offer": "void", "start": "cells"}


class Amend(Struct, frozen=True, tag="amend"):
    changes: Amendment


class Pause(Struct, frozen=True, tag="pause"): ...


class Resume(Struct, frozen=True, tag="resume"): ...


class Void(Struct, frozen=True, tag="void"):
    user: str
    offer: str | None


class Close(Struct, frozen=True, tag="close"): ...


Action = Amend | Pause | Resume | Void | Close
"""What an operator does to a live campaign. Commands and steps have its tag and its fields."""
_ACTIONS = {kind.__struct_config__.tag: kind for kind in get_args(Action)}


def action_of(message: "Command | Step") -> Action | None:
    kind = _ACTIONS.get(message.action if isinstance(message, Command) else message.type)
    return kind and kind(*[getattr(message, field) for field in kind.__struct_fields__])


def _check_complete(message: "Command | Step", action: str) -> None:
    needed = {"amend": "changes", "void": "user"}.get(action)
    if needed and getattr(message, needed) is None:
        raise ValueError(f"{needed}: is missing")


class Command(BaseModel):
    """An operator's request. Sending it twice does no harm."""

    model_config = ConfigDict(frozen=True)

    action: Literal[
        "open", "close", "show", "list", "amend", "pause", "resume", "void", "terms", "cells"
    ]
    request: Name | None = Field(None, description="Any text. The result repeats it.")
    campaign: Name | None = Field(None, description="For all but open and list.")
    terms: Campaign | None = Field(None, description="For open.")
    changes: Amendment | None = Field(None, description="For amend.")
    user: Name | None = Field(None, description="For void.")
    offer: Name | None = Field(None, description="For void.")
    start: int | None = Field(
        None, strict=True, ge=0, le=CAMPAIGN_TASKS_MAX, description="For cells: how many to skip."
    )

    @property
    def target(self) -> str | None:
        """The campaign that it concerns, or None if it concerns them all."""
        if self.action == "open":
            return self.terms.campaign if self.terms else None
        return None if self.action == "list" else self.campaign

    @model_validator(mode="before")
    @classmethod
    def _ignores_other_actions_fields(cls, fields: Any) -> Any:
        if not isinstance(fields, dict):
            return fields
        action = fields.get("action")
        return {k: v for k, v in fields.items() if _ACTION_OF_FIELD.get(k, action) == action}

    @model_validator(mode="after")
    def _names_its_target(self) -> Self:
        if self.action != "list" and self.target is None:
            raise ValueError(f"{'terms' if self.action == 'open' else 'campaign'}: is missing")
        _check_complete(self, self.action)
        return self

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


StepType = Literal[
    "open", "amend", "pause", "resume", "void", "close", "outage", "set_back", "hold", "release"
]
"""After `hold`, the bids that come during a build wait, as they did live, for `release`."""
STEP_TYPES = get_args(StepType)


class Step(BaseModel):
    """A line of a trace that no gateway sends: an action, or a time that the service was away."""

    model_config = ConfigDict(frozen=True)

    type: StepType
    campaign: Name
    time: datetime | None = None
    changes: Amendment | None = Field(None, description="For amend.")
    user: Name | None = Field(None, description="For void.")
    offer: Name | None = Field(None, description="For void.")
    since: datetime | None = Field(None, description="For outage, which lasted until `time`.")
    count: int = Field(1, ge=0, le=10**9, description="For release: how many held messages.")

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        _check_complete(self, self.type)
        return self

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True, exclude_defaults=True).encode()


TraceLine = GatewayMessage | Step


class CampaignStatus(Reply):
    """Where a campaign stands."""

    campaign: str
    mechanism: str
    phase: str
    currency: str
    last_seq: int
    undecided: int = Field(description="Bids that are stored and wait for their decision.")
    winners: int
    spend: Total
    budget: Amount | None
    utility: Decimal
    tasks: int
    tasks_covered: int
    expected_arrivals: int | None
    opens_at: datetime | None
    closes_at: datetime | None
    closed_at: datetime | None
    deliver_within: Duration | None = if_set()
    open_awards: int | None = if_set("Awards that wait for their delivery.")
    reserved: Total | None = if_set("What the open awards would pay. `spend` leaves it out.")
    lapsed: Total | None = if_set("What was awarded and then not paid.")
    refill: Duration | None = if_set()
    budget_per_day: Amount | None = if_set()
    limits: Limits | None = if_set()
    confirmed_by: str | None = if_set()
    edition: int | None = if_set("Where it is not 1.")
    min_payment: Amount | None = if_set()
    min_share: float | None = if_set()
    readings: Readings | None = if_set()
    budget_gone: str | None = if_set("budget or budget_per_day, while it can pay for no bid.")
    budget_left: Amount | None = if_set("What is neither paid nor reserved.")
    left_today: Amount | None = if_set("The same, of `budget_per_day`.")


class CellPage(Reply):
    """Up to 5,000 of a campaign's map cells, by name. Each list has one item for each."""

    at: datetime = Field(description="When it was so: now, or at the close.")
    cell: list[str]
    value: list[Amount]
    freshness: list[float] = Field(description="From 1 at a reading to 0 when one is due.")
    reserved: list[bool] = Field(description="Whether an open award promises a newer reading.")
    read_at: list[datetime | None] | None = if_set("The latest reading, where values refill.")
    price: list[Amount] | None = if_set("Under tariff, while it gives quotes.")


class Result(Reply):
    """The answer to a command. On Kafka, each partition answers `list` for its own campaigns."""

    type: Literal["result"] = "result"
    request: str | None
    campaigns: list[CampaignStatus] = Field(default_factory=list)
    error: ErrorReply | None = None
    partition: int = 0
    partitions: int = 1
    terms: Campaign | None = if_set("For terms: as they stand, with every amendment.")
    cells: CellPage | None = if_set("For cells.")


class Resend(BaseModel):
    """A payer's request for decisions again. With no campaign it asks only for a `Position`."""

    model_config = ConfigDict(frozen=True)

    campaign: Name | None = None
    from_seq: int = Field(1, strict=True, ge=1, le=10**15)

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()
