"""What the HTTP API takes and gives, besides the auctioneer's own messages."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from streamauction.messages.arrival import Arrival
from streamauction.messages.money import Amount, Total
from streamauction.messages.names import Name
from streamauction.messages.replies import Announcement

BATCH_READINGS_MAX = 5000


class _Reply(BaseModel):
    model_config = ConfigDict(frozen=True, json_schema_serialization_defaults_required=True)


class Ready(_Reply):
    """Readings can be stored."""

    ready: Literal[True] = True


class TileSource(_Reply):
    url: str = Field(description="Street tiles, with {z}, {x} and {y}.")
    credit: str


class PageSettings(_Reply):
    """What the phone page shows before it knows who is looking."""

    tiles: TileSource | None
    contact: str | None = Field(description="Whom to ask about money and data.")
    desk: bool = Field(description="True only in the demo, where a click on the map is a step.")
    keep_unbought: int = Field(
        description="Unbought readings are deleted this many seconds after their `max_age`."
    )
    reasons: dict[str, str] = Field(description="Each key of `refused`, in plain words.")


class CampaignView(Announcement):
    """An open campaign's announcement. Only a key is given its `tasks`."""

    bbox: list[float] | None = Field(description="West, south, east and north of its cells.")
    can_ride: bool = Field(description="Whether a person earns by just sending readings.")
    can_plan: bool = Field(description="Whether a person may pick cells and bid.")
    bids_once: bool = Field(description="Whether a user has only one bid in this campaign.")
    cells_per_trip: int = Field(description="The most cells in a person's trip.")


class CellProperties(_Reply):
    cell: str
    price: Amount | None = Field(description="An estimate. Null unless `prices` is public.")


class CellFeature(_Reply):
    type: Literal["Feature"] = "Feature"
    id: str
    geometry: dict[str, Any] = Field(description="A GeoJSON Polygon or MultiPolygon.")
    properties: CellProperties


class CellsInView(_Reply):
    """GeoJSON. It never holds a measured value."""

    type: Literal["FeatureCollection"] = "FeatureCollection"
    currency: str
    prices: Literal["public", "secret", "unavailable"]
    truncated: bool = Field(description="True if only the cells nearest the middle are given.")
    features: list[CellFeature]


class Bid(Arrival):
    """A bid, as on the broker. From a person, it plans a trip."""

    user: Name = Field("", description="The payee. A key must give it, and a person need not.")


class Measurement(BaseModel):
    time: datetime = Field(description="With no zone, it is UTC.")
    lat: float
    lon: float
    value: float | None = Field(None, description="In the campaign's unit.")
    accuracy: float | None = Field(None, description="Of the position, in metres.")


class ReadingBatch(BaseModel):
    campaign: Name
    readings: list[Measurement] = Field(max_length=BATCH_READINGS_MAX, fail_fast=True)


class ReadingCounts(_Reply):
    """What became of a batch. Those that are `stored` or `repeated` are on disk."""

    stored: int
    repeated: int
    refused: dict[str, int] = Field(description="How many failed each check.")


class Finish(BaseModel):
    """Delivers the planned trip as far as it has got, and bids for the stretch just ridden."""

    campaign: Name


class AskChange(BaseModel):
    ask: Amount = Field(description="The least that the person takes for a cell.")


class TripState(StrEnum):
    """The first three are unfinished. The values are stored."""

    BIDDING = "bidding"
    OPEN = "open"
    DELIVERING = "delivering"
    PAID = "paid"
    LOST = "lost"
    LAPSED = "lapsed"
    REFUSED = "refused"


class TripView(_Reply):
    """One bid: a planned trip, or a stretch of a ride."""

    campaign: str
    offer: str | None
    kind: Literal["plan", "ride"]
    time: datetime
    state: TripState
    fate: str = Field(description="The state and its cause, in plain words.")
    bid: Amount
    award: Amount | None = Field(description="What a full delivery pays.")
    payment: Amount | None = Field(description="What is owed for it.")
    currency: str
    deliver_by: datetime | None
    cells: list[str]
    cells_done: list[str] = Field(description="Those with enough good readings.")


class Notice(_Reply):
    """Why a person is not earning, or was not a moment ago."""

    campaign: str | None = Field(description="Null for a tracker's point that lay in none.")
    code: str = Field(
        description="A key of `refused`, or away, paused, not_open, has_bid, no_trip, after_lapse, "
        "daily_bids, shared_limit, capped, under_ask, min_payment or refused."
    )
    message: str
    readings: int = Field(description="How many of today's readings failed this check.")


class Me(_Reply):
    user: str = Field(description="The pseudonym under which the person is paid.")
    name: str
    ask: Amount = Field(description="The least that the person takes for a cell.")
    earned: dict[str, Total] = Field(description="By currency, before any corrections.")
    trips: list[TripView] = Field(description="The unfinished and the latest, newest first.")
    notices: list[Notice]
    waiting: dict[str, list[str]] = Field(
        description="By campaign, the cells that were measured on a ride and wait for a bid."
    )
    now: datetime = Field(description="The gateway's clock, as a phone's may be wrong.")
