"""What operators and payers ask of a running auctioneer, and what operators are told."""

from datetime import datetime
from decimal import Decimal
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

from streamauction.messages.campaign import Amendment, Campaign, Limits
from streamauction.messages.durations import Duration
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX
from streamauction.messages.money import Amount, Total
from streamauction.messages.names import Name
from streamauction.messages.optional import if_set
from streamauction.messages.replies import ErrorReply, Reply

CELLS_A_PAGE = 5000
_ACTION_OF_FIELD = {"changes": "amend", "user": "void", "offer": "void", "start": "cells"}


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
        needed = {"amend": "changes", "void": "user"}.get(self.action)
        if needed and getattr(self, needed) is None:
            raise ValueError(f"{needed}: is missing")
        return self

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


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
