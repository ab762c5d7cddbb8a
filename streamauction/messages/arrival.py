"""What a gateway publishes on `arrivals`: bids, deliveries and requests for a quote."""

from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from streamauction.messages.limits import ARRIVAL_TASKS_MAX
from streamauction.messages.money import Amount
from streamauction.messages.names import IgnorableName, Name, OfferedTask
from streamauction.messages.optional import if_set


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
TaskList = Annotated[list[OfferedTask] | None, Field(max_length=ARRIVAL_TASKS_MAX, fail_fast=True)]
Route = Annotated[
    list[Point] | None,
    Field(
        max_length=ARRIVAL_TASKS_MAX,
        fail_fast=True,
        description="[longitude, latitude] points, for a campaign whose tasks are H3 cells.",
    ),
]
TraceTime = Annotated[datetime | None, Field(description="The clock of an offline replay.")]
_OFFER = "Tells a user's bids apart, in a campaign with `tariff` or `refill`."
_GATEWAY = "The sender, in an offline replay. A live campaign goes by the topic or the header."


class _FromGateway(BaseModel):
    model_config = ConfigDict(frozen=True)

    @model_validator(mode="after")
    def _names_tasks_one_way(self) -> Self:
        given = [way for way in ("tasks", "route") if getattr(self, way) is not None]
        if not given:
            raise ValueError("tasks: is missing")
        if len(given) > 1:
            raise ValueError("give either tasks or route, not both")
        return self

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class Arrival(_FromGateway):
    """A user's bid. It gives either `tasks` or a `route`."""

    campaign: Name
    user: Name = Field(description="The payee.")
    bid: Amount = Field(description="The least that the user takes for all of its tasks.")
    tasks: TaskList = None
    route: Route = None
    time: TraceTime = None
    offer: IgnorableName = if_set(_OFFER)
    currency: IgnorableName = if_set("Guards against a bid that was meant in another currency.")
    gateway: IgnorableName = if_set(_GATEWAY)


class Delivery(_FromGateway):
    """The tasks that the winner of an award has sensed, as `tasks` or a `route`."""

    type: Literal["delivery"] = "delivery"
    campaign: Name
    user: Name
    offer: IgnorableName = if_set(_OFFER)
    tasks: TaskList = None
    route: Route = None
    time: TraceTime = None
    gateway: IgnorableName = if_set(_GATEWAY)


class Quote(_FromGateway):
    """Asks what some `tasks` or a `route` would be paid now. It binds nobody."""

    type: Literal["quote"] = "quote"
    campaign: Name
    request: Name | None = Field(None, description="Any text. The price repeats it.")
    tasks: TaskList = None
    route: Route = None
    time: TraceTime = None
    gateway: IgnorableName = if_set(_GATEWAY)
    user: IgnorableName = if_set("Under edition 2, the price then allows for this user's limits.")


GatewayMessage = Arrival | Delivery | Quote
