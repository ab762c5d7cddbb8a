"""What a gateway publishes."""

from datetime import datetime
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from streamauction.messages.limits import ARRIVAL_TASKS_MAX
from streamauction.messages.money import Amount
from streamauction.messages.names import Name, OfferedTask


def _longitude_and_latitude(point: Any) -> Any:
    if isinstance(point, dict):
        point = [point.get("lon"), point.get("lat")]
    if not isinstance(point, list | tuple) or len(point) not in (2, 3):
        raise ValueError('must be [longitude, latitude] or {"lon": ..., "lat": ...}')
    if any(isinstance(degrees, bool) for degrees in point):
        raise ValueError("must be numbers")
    return point[0], point[1]


Point = Annotated[
    tuple[Annotated[float, Field(ge=-180, le=180)], Annotated[float, Field(ge=-90, le=90)]],
    BeforeValidator(_longitude_and_latitude),
]


class Arrival(BaseModel):
    """One user's only bid in a campaign. It gives either `tasks` or a `route`."""

    model_config = ConfigDict(frozen=True)

    campaign: Name
    user: Name = Field(description="The payee.")
    bid: Amount = Field(description="The least that the user takes for all of its tasks.")
    tasks: list[OfferedTask] | None = Field(None, max_length=ARRIVAL_TASKS_MAX, fail_fast=True)
    route: list[Point] | None = Field(
        None,
        max_length=ARRIVAL_TASKS_MAX,
        fail_fast=True,
        description="[longitude, latitude] points, for a campaign whose tasks are H3 cells.",
    )
    time: datetime | None = Field(None, description="The clock of an offline replay.")

    @model_validator(mode="after")
    def _offers_one_way(self) -> Self:
        if self.tasks is None and self.route is None:
            raise ValueError("tasks: is missing")
        if self.tasks is not None and self.route is not None:
            raise ValueError("give either tasks or route, not both")
        return self

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()
