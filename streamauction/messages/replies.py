"""What the auctioneer tells gateways and payers."""

import hashlib
from datetime import datetime
from typing import Literal
from uuid import UUID

from pydantic import BaseModel, ConfigDict, Field
from pydantic_core import to_json

from streamauction.errors import RefusedError
from streamauction.messages.money import Amount, format_minor

# Payers store ids for ever, so this namespace and the derivation below never change.
_ID_NAMESPACE = UUID("0b9d3c1e-6f0a-4c5b-9a47-5d2e8f71c6a3").bytes
_VARIANT_DIGITS = {digit: "89ab"[int(digit, 16) % 4] for digit in "0123456789abcdef"}


class Reply(BaseModel):
    model_config = ConfigDict(frozen=True, json_schema_serialization_defaults_required=True)

    def encode(self) -> bytes:
        return self.model_dump_json().encode()


class Decision(Reply):
    """The one answer to a user in a campaign. It is never changed."""

    type: Literal["decision"] = "decision"
    id: str = Field(description="A UUID of the campaign and the user: the idempotency key.")
    campaign: str
    seq: int = Field(description="Counts the campaign's decisions from 1, without gaps.")
    user: str
    accepted: bool
    payment: Amount | None
    currency: str
    reason: str = Field(description="selected, not_selected or closed.")


class ErrorReply(Reply):
    """The answer to a message that changed nothing."""

    type: Literal["error"] = "error"
    code: str
    message: str
    campaign: str | None = None
    user: str | None = None

    @classmethod
    def of(cls, refusal: RefusedError) -> "ErrorReply":
        return cls(
            code=refusal.code, message=refusal.message, campaign=refusal.campaign, user=refusal.user
        )

    def refusal(self) -> RefusedError:
        return RefusedError(self.code, self.message, self.campaign, self.user)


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


class Summary(Reply):
    """A closed campaign's account. Any decision after `last_seq` is a rejection."""

    type: Literal["summary"] = "summary"
    campaign: str
    last_seq: int
    winners: int
    total_owed: Amount
    currency: str
    closed_at: datetime


class Position(Reply):
    """Ends the answer to a request for decisions: how many each campaign has made so far."""

    type: Literal["position"] = "position"
    last_seq: dict[str, int]


class DecisionEncoder:
    """Writes a campaign's decisions as `Decision` would, at a fraction of the cost."""

    __slots__ = ("_campaign", "_currency", "_decimals", "_id_prefix")

    def __init__(self, campaign: str, currency: str, decimals: int) -> None:
        self._campaign = to_json(campaign)
        self._currency = to_json(currency)
        self._decimals = decimals
        self._id_prefix = b"%b%d:%b" % (_ID_NAMESPACE, len(campaign.encode()), campaign.encode())

    def decision_id(self, user: str) -> str:
        """The version 5 UUID of `<bytes in campaign>:<campaign><user>`."""
        hexed = hashlib.sha1(self._id_prefix + user.encode(), usedforsecurity=False).hexdigest()
        variant = _VARIANT_DIGITS[hexed[16]]
        return f"{hexed[:8]}-{hexed[8:12]}-5{hexed[13:16]}-{variant}{hexed[17:20]}-{hexed[20:32]}"

    def encode(self, seq: int, user: str, payment: int | None, closed: bool) -> bytes:
        if payment is None:
            outcome = b'false,"payment":null'
            reason = b"closed" if closed else b"not_selected"
        else:
            outcome = b'true,"payment":"%b"' % format_minor(payment, self._decimals).encode()
            reason = b"selected"
        return (
            b'{"type":"decision","id":"%b","campaign":%b,"seq":%d,"user":%b,'
            b'"accepted":%b,"currency":%b,"reason":"%b"}'
        ) % (
            self.decision_id(user).encode(),
            self._campaign,
            seq,
            to_json(user),
            outcome,
            self._currency,
            reason,
        )
