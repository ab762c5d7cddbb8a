"""Lines of a trace that no gateway sends: what the operator did, and when the service was away."""

from datetime import datetime
from typing import Literal, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, model_validator

from streamauction.messages.arrival import GatewayMessage
from streamauction.messages.campaign import Amendment
from streamauction.messages.names import Name

StepType = Literal["open", "amend", "pause", "resume", "void", "close", "outage", "hold", "release"]
"""After `hold`, the bids that come during a build wait, as they did live, for `release`."""
STEP_TYPES = get_args(StepType)


class Step(BaseModel):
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
        needed = {"amend": "changes", "void": "user"}.get(self.type)
        if needed and getattr(self, needed) is None:
            raise ValueError(f"{needed}: is missing")
        return self

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True, exclude_defaults=True).encode()


TraceLine = GatewayMessage | Step
