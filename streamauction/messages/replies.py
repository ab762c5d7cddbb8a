"""What the auctioneer tells gateways and payers."""

from datetime import datetime
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from streamauction.errors import RefusedError
from streamauction.messages.arrival import Delivery, GatewayMessage, Quote
from streamauction.messages.campaign import Limits, Readings
from streamauction.messages.durations import Duration
from streamauction.messages.money import Amount, Total
from streamauction.messages.optional import if_set
from streamauction.messages.plain_bids import PlainBid


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, json_schema_serialization_defaults_required=True)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Decision(Reply):
    """The one final answer to a bid. If it is accepted, the payment is owed. It never changes."""

    type: Literal["decision"] = "decision"
    id: str = Field(description="A UUID of the bid: the idempotency key.")
    campaign: str
    seq: int = Field(description="Counts the campaign's decisions from 1, without gaps.")
    user: str
    offer: str | None = if_set()
    accepted: bool
    payment: Amount | None
    currency: str
    reason: str = Field(
        description="selected, delivered or partly_delivered; or, if it is not accepted, "
        "not_selected, closed, not_delivered or voided."
    )


class Award(Reply):
    """A win that is paid on delivery. Nothing is owed until its decision comes."""

    type: Literal["award"] = "award"
    id: str = Field(description="The id that its decision will have.")
    campaign: str
    user: str
    offer: str | None = if_set()
    payment: Amount = Field(description="What a full delivery is paid.")
    currency: str
    deliver_by: datetime
    tasks: dict[str, Amount] = Field(description="Each with what is forfeited if it is missed.")


class Price(Reply):
    """The answer to a quote: what a bid for these tasks would be paid now."""

    type: Literal["price"] = "price"
    campaign: str
    request: str | None = None
    payment: Amount
    currency: str
    tasks: dict[str, Amount] = Field(description="The price of each of the campaign's tasks.")
    capped_by: str | None = if_set(
        "Under edition 2, what holds the payment down: "
        "budget, budget_per_day, paid_per_user or paid_per_gateway."
    )


class ErrorReply(Reply):
    """The answer to a message that changed nothing."""

    type: Literal["error"] = "error"
    code: str
    message: str
    campaign: str | None = None
    user: str | None = None
    offer: str | None = if_set()
    about: str | None = if_set("delivery or quote, where it was one of these that was refused.")
    request: str | None = if_set("That of a refused quote.")

    @classmethod
    def of(cls, refusal: RefusedError) -> "ErrorReply":
        return cls(
            code=refusal.code,
            message=refusal.message,
            campaign=refusal.campaign,
            user=refusal.user,
            offer=refusal.offer,
        )

    @classmethod
    def answering(cls, message: GatewayMessage | PlainBid, code: str, cause: str) -> "ErrorReply":
        error = cls(code=code, message=cause, campaign=message.campaign)
        if isinstance(message, Quote):
            return error.model_copy(update={"about": message.type, "request": message.request})
        about = message.type if isinstance(message, Delivery) else None
        subject = {"user": message.user, "offer": message.offer or None, "about": about}
        return error.model_copy(update=subject)

    def refusal(self) -> RefusedError:
        return RefusedError(self.code, self.message, self.campaign, self.user, self.offer)


class Receipt(Reply):
    """A sealed bid is stored. Its decision comes when the campaign closes."""

    type: Literal["receipt"] = "receipt"
    campaign: str
    user: str


class Announcement(Reply):
    """Tells gateways which tasks a campaign wants, without their values, or that it has closed."""

    type: Literal["announcement"] = "announcement"
    campaign: str
    open: bool
    currency: str
    decimals: int
    sealed: bool = Field(description="Whether decisions wait for the close.")
    opens_at: datetime | None = None
    closes_at: datetime | None = None
    resolution: int | None = Field(None, description="Set when the tasks are H3 cells.")
    tasks: list[str] = Field(default_factory=list)
    paused: bool | None = if_set("True while bids are refused for a time.")
    deliver_within: Duration | None = if_set("Set where a win is an award, paid on delivery.")
    refill: Duration | None = if_set("Set where a task is bought again and again.")
    offers: bool | None = if_set("True where a user may bid again, under another `offer`.")
    quotes: bool | None = if_set("True where prices may be asked for.")
    edition: int | None = if_set("Set from edition 2 on, as are the fields below.")
    min_payment: Amount | None = if_set("A bid whose price is below this loses.")
    confirmed_by: str | None = if_set("The only sender whose deliveries count.")
    limits: Limits | None = if_set("The numeric limits. The lists of names stay secret.")
    readings: Readings | None = if_set("What a phone must measure.")


class Summary(Reply):
    """A closed campaign's account. Any decision after `last_seq` is a rejection."""

    type: Literal["summary"] = "summary"
    campaign: str
    last_seq: int
    winners: int
    total_owed: Total
    currency: str
    closed_at: datetime


class Position(Reply):
    """Ends the answer to a request for decisions: how many each campaign has made so far."""

    type: Literal["position"] = "position"
    last_seq: dict[str, int]
