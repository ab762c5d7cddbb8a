"""A campaign as the gateway knows it: its cells, and a clock that stops while nobody can bid."""

import json
from collections.abc import Iterator
from decimal import Decimal
from functools import lru_cache
from typing import Any

import h3
import numpy as np
from pydantic_core import to_json

from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.gateway.api import CampaignView
from streamauction.gateway.readings.checks import Rules
from streamauction.gateway.store import Database
from streamauction.messages.campaign import Limits, Readings
from streamauction.messages.durations import DAY_MS, duration_ms
from streamauction.messages.replies import Announcement
from streamauction.places.cell_geometry import geometry_of
from streamauction.places.sphere import is_on_the_globe
from streamauction.printable import shown_name

Box = tuple[float, float, float, float]
"""West, south, east and north. West is the greater where it crosses the antimeridian."""

_AWAY_MS_MAX = 7 * DAY_MS
_OUTAGES_MAX = 1000
_KM_A_DEGREE = 111.2


class CellIndex:
    """It takes seconds to make for a large campaign."""

    def __init__(self, announcement: Announcement) -> None:
        resolution = announcement.resolution
        self.names = [] if resolution is None else announcement.tasks
        self.members = frozenset(self.names)
        middles = np.array([h3.cell_to_latlng(cell) for cell in self.names]).reshape(-1, 2)
        self._lats, self._lons = middles[:, 0], middles[:, 1]
        # The largest cells have edges a fifth longer than the average.
        self._reach = 1.25 * h3.average_hexagon_edge_length(resolution or 0) / _KM_A_DEGREE
        self._reaches = self._reach / np.maximum(np.cos(np.radians(self._lats)), 0.01)
        self.box = self._bounds() if self.names else None

    def within(self, box: Box, count_max: int) -> tuple[list[str], bool]:
        """The cells that reach into the box, and whether the outer ones had to be left out."""
        west, south, east, north = box
        half_width = (east - west if east >= west else east - west + 360) / 2
        across = np.abs((self._lons - west - half_width + 180) % 360 - 180)
        up = np.abs(self._lats - (south + north) / 2)
        is_in = (across <= half_width + self._reaches) & (up <= (north - south) / 2 + self._reach)
        found = np.flatnonzero(is_in)
        if is_cut := len(found) > count_max:
            away = np.hypot(across[found] / self._reaches[found], up[found] / self._reach)
            found = found[np.argpartition(away, count_max)[:count_max]]
        return [self.names[place] for place in found.tolist()], is_cut

    def _bounds(self) -> Box:
        lons = min(self._lons, self._lons % 360, key=lambda each: float(np.ptp(each)))
        west, east = float((lons - self._reaches).min()), float((lons + self._reaches).max())
        if east - west >= 360:
            west, east = -180, 180
        else:
            west, east = (west + 180) % 360 - 180, (east + 180) % 360 - 180
        south, north = self._lats.min() - self._reach, self._lats.max() + self._reach
        return west, max(float(south), -90), east, min(float(north), 90)


def cells_as_geojson(cells: dict[str, Decimal | None], **members: object) -> bytes:
    """`api.CellsInView`, at a fraction of the model's cost."""
    features = ",".join(
        _feature_start(cell) + ("null}}" if price is None else f'"{price:f}"}}}}')
        for cell, price in cells.items()
    )
    start = to_json({"type": "FeatureCollection", **members})[:-1]
    return start + f',"features":[{features}]}}'.encode()


@lru_cache(maxsize=20_000)
def _feature_start(cell: str) -> str:
    return (
        f'{{"type":"Feature","id":"{cell}","geometry":{to_json(geometry_of(cell)).decode()},'
        f'"properties":{{"cell":"{cell}","price":'
    )


class AgeClock:
    """A reading ages only while the auctioneer answers. The gateway's own downtime is an outage."""

    def __init__(self, heard_ms: int, outages: str = "[]", forgotten_ms: int = 0) -> None:
        self.heard_ms = heard_ms
        self.forgotten_ms = forgotten_ms
        """Readings up to this time may have been sold and deleted, so none is taken again."""
        self.ask_every_ms = 10_000
        self._outages: list[list[int]] = json.loads(outages)

    def is_away(self, now_ms: int) -> bool:
        return now_ms - self.heard_ms > self.ask_every_ms + 1000

    def hear(self, now_ms: int) -> None:
        if self.is_away(now_ms):
            self._outages.append([self.heard_ms, now_ms])
        # One that ends in the future came from a wrong clock.
        recent = (o for o in self._outages if now_ms - _AWAY_MS_MAX < o[1] <= now_ms)
        self._outages = list(recent)[-_OUTAGES_MAX:]
        self.heard_ms = now_ms

    def time_at_age(self, age_ms: int, now_ms: int) -> int:
        """When a reading that is now this old was taken."""
        time_ms = (self.heard_ms if self.is_away(now_ms) else now_ms) - age_ms
        for from_ms, until_ms in reversed(self._outages):
            if until_ms <= time_ms:
                break
            time_ms -= until_ms - from_ms
        return max(time_ms, now_ms - age_ms - _AWAY_MS_MAX)

    def save(self, db: Database, campaign: int) -> None:
        row = campaign, self.heard_ms, json.dumps(self._outages), self.forgotten_ms
        db.execute("REPLACE INTO clocks VALUES (?, ?, ?, ?)", row)


class KnownCampaign:
    """`id` is 0 until it has `readings`, as only then is it stored."""

    def __init__(
        self, announcement: Announcement, cells: CellIndex, gateway: str, clock: AgeClock
    ) -> None:
        self.id = 0
        self.name = announcement.campaign
        self.clock = clock
        self.wants_own_users = False
        """Learnt from a refusal, as no announcement tells."""
        self.terms = Readings()
        self._gateway = gateway
        self.follow(announcement, cells)

    def follow(self, announcement: Announcement, cells: CellIndex) -> None:
        self.announcement, self.cells = announcement, cells
        self.limits = announcement.limits or Limits()
        # A trip that is under way keeps its terms if the campaign drops them.
        self.terms = terms = announcement.readings or self.terms
        self.max_age_ms = duration_ms(terms.max_age)
        self.rules = Rules(terms.quantity is not None, top_speed_kmh=terms.top_speed)
        if terms.range:
            self.rules = self.rules._replace(low=terms.range[0], high=terms.range[1])
        self.clock.ask_every_ms = min(max(self.max_age_ms // 10, 500), 10_000)
        self.can_plan = announcement.open and self._bar_to_people() is None
        self.can_ride = self.can_plan and bool(announcement.offers and announcement.quotes)

    def time_at_age(self, age_ms: int, now_ms: int) -> int:
        """Only a ride can be held up by an outage, so only then is the auctioneer watched."""
        return self.clock.time_at_age(age_ms, now_ms) if self.can_ride else now_ms - age_ms

    def holds(self, lat: float, lon: float) -> bool:
        resolution = self.announcement.resolution
        if resolution is None or not is_on_the_globe((lon, lat)):
            return False
        return h3.latlng_to_cell(lat, lon, resolution) in self.cells.members

    def check_takes_people(self) -> None:
        if cause := self._bar_to_people():
            raise RefusedError("not_allowed", f"people cannot take part, as {cause}", self.name)

    def cells_per_trip(self, usual: int) -> int:
        return usual if self.limits.tasks_per_bid is None else min(usual, self.limits.tasks_per_bid)

    def view(self, cells_per_trip: int, with_tasks: bool) -> CampaignView:
        announced: dict[str, Any] = dict(self.announcement) | ({} if with_tasks else {"tasks": []})
        return CampaignView.model_construct(
            **announced,
            bbox=list(self.cells.box) if self.cells.box else None,
            can_ride=self.can_ride,
            can_plan=self.can_plan,
            bids_once=not self.announcement.offers,
            cells_per_trip=self.cells_per_trip(cells_per_trip),
        )

    def _bar_to_people(self) -> str | None:
        announcement = self.announcement
        if announcement.readings is None:
            return "the campaign asks for no readings"
        if announcement.resolution is None:
            return "the campaign's tasks are not cells on a map"
        if announcement.confirmed_by not in (None, self._gateway):
            return "this gateway does not confirm the campaign's deliveries"
        return None


def stored_campaigns(db: Database, gateway: str) -> Iterator[KnownCampaign]:
    rows = db.execute(
        "SELECT id, announcement, heard_ms, outages, forgotten_ms "
        "FROM campaigns JOIN clocks ON campaign = id"
    )
    for number, body, *clock in rows.fetchall():
        announcement = Announcement.model_validate_json(body)
        campaign = KnownCampaign(announcement, CellIndex(announcement), gateway, AgeClock(*clock))
        campaign.id = number
        yield campaign


def store_campaign(db: Database, announcement: Announcement, clock: AgeClock) -> int:
    ((number,),) = db.execute(
        "INSERT INTO campaigns (name, announcement) VALUES (?, ?) "
        "ON CONFLICT (name) DO UPDATE SET announcement = excluded.announcement RETURNING id",
        (announcement.campaign, announcement.encode()),
    )
    clock.save(db, number)
    return int(number)


def announcement_of(db: Database, campaign: str) -> Announcement:
    """The last that was heard. After the close it has no tasks."""
    row = db.execute("SELECT announcement FROM campaigns WHERE name = ?", (campaign,)).fetchone()
    if row is None:
        known = ", ".join(shown_name(name) for (name,) in db.execute("SELECT name FROM campaigns"))
        raise StreamAuctionError(
            f"this gateway has had no campaign {shown_name(campaign)} with readings; "
            f"it knows {known or 'none'}"
        )
    return Announcement.model_validate_json(row[0])
