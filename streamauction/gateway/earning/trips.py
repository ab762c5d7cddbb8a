"""A person's trips in the store, from the bid to the bought readings, and what they are told.

Each step is committed before its message is sent, so after a crash the same message goes again.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import astuple, dataclass, fields, replace
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from streamauction.errors import RefusedError
from streamauction.gateway.api import Notice, TripState, TripView
from streamauction.gateway.campaigns import announcement_of
from streamauction.gateway.earning.riding import VISIT_GAP_MS, Visit, visits_of
from streamauction.gateway.people import earnings_of
from streamauction.gateway.store import Database
from streamauction.messages.campaign import Readings
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import from_ms, from_optional_ms, to_ms
from streamauction.messages.replies import Award, Decision

_NOTICE_SHOWN_MS = 600_000
_OF_THE_PERSON = "campaign = ? AND person = ?"


@dataclass(frozen=True)
class Trip:
    """A row of `trips`. Amounts are decimal text, and lists of cells are JSON."""

    id: int | None
    person: int
    campaign: int
    kind: Literal["plan", "ride"]
    user: str
    offer: str | None
    bid: str
    cells: str
    digest: bytes | None
    """Tells a repeat of a person's bid from another bid."""
    currency: str
    made_ms: int
    state: str = TripState.BIDDING
    answer: bytes | None = None
    """The award or, once there is one, the decision."""
    award: str | None = None
    awarded_ms: int | None = None
    deliver_by_ms: int | None = None
    delivered: str | None = None
    payment: str | None = None
    cause: str | None = None
    """The decision's reason, or the refusal's code and message."""
    ended_ms: int | None = None

    @property
    def cell_list(self) -> list[str]:
        return list(json.loads(self.cells))

    @property
    def delivered_list(self) -> list[str]:
        return list(json.loads(self.delivered or "[]"))

    def refusal(self, campaign: str) -> RefusedError:
        code, _, message = (self.cause or "").partition(" ")
        return RefusedError(code, message, campaign, self.user, self.offer)


_COLUMNS = ", ".join(field.name for field in fields(Trip))


def find_trips(db: Database, condition: str, *values: object) -> list[Trip]:
    rows = db.execute(f"SELECT {_COLUMNS} FROM trips WHERE {condition}", values)
    return [Trip(*row) for row in rows]


def unfinished(db: Database, person: int) -> list[Trip]:
    query = f"SELECT {_COLUMNS} FROM trips INDEXED BY unfinished_trips"
    rows = db.execute(f"{query} WHERE person = ? AND ended_ms IS NULL", (person,))
    return [Trip(*row) for row in rows]


def under_way(db: Database, campaign: int, person: int, kind: str) -> Trip | None:
    trips = unfinished(db, person)
    return next((trip for trip in trips if (trip.campaign, trip.kind) == (campaign, kind)), None)


def with_offer(db: Database, campaign: int, person: int, offer: str | None) -> Trip | None:
    condition = f"{_OF_THE_PERSON} AND coalesce(offer, '') = ?"
    return next(iter(find_trips(db, condition, campaign, person, offer or "")), None)


def save(db: Database, trip: Trip, **changes: Any) -> Trip:
    row = astuple(trip := replace(trip, **changes))
    marks = ", ".join("?" * len(row))
    saved = db.execute(f"REPLACE INTO trips ({_COLUMNS}) VALUES ({marks})", row)
    return replace(trip, id=saved.lastrowid)


# Readings and visits


def visits(db: Database, campaign: int, person: int, since_ms: int) -> tuple[list[Visit], bool]:
    """Those with readings that are young enough, and whether any offered one has grown."""
    rows = db.execute(
        "SELECT cell, min(time_ms), max(time_ms), count(*), trip IS NOT NULL AS offered "
        f"FROM readings WHERE {_OF_THE_PERSON} AND time_ms >= ?3 - ?4 "
        "AND (trip IS NOT NULL OR refusal IS NULL AND time_ms >= ?3) "
        "GROUP BY cell, time_ms / ?4, offered",
        (campaign, person, since_ms, VISIT_GAP_MS),
    )
    parts = [Visit(*row) for row in rows]
    whole = visits_of(parts)
    offered = [sum(each.readings for each in some if each.offered) for some in (parts, whole)]
    return whole, offered[0] < offered[1]


def mark_offered(
    db: Database, campaign: int, person: int, offered: Iterable[Visit], trip: int | None = 0
) -> None:
    db.executemany(
        f"UPDATE readings SET trip = ? WHERE {_OF_THE_PERSON} AND time_ms BETWEEN ? AND ? "
        "AND cell = ? AND trip IS NULL AND refusal IS NULL",
        [(trip, campaign, person, each.first_ms, each.last_ms, each.cell) for each in offered],
    )


def _serving(trip: Trip) -> tuple[str, tuple[object, ...]]:
    """The condition on the good readings that count towards a trip."""
    good = f"{_OF_THE_PERSON} AND refusal IS NULL"
    if trip.kind == "ride":
        return f"{good} AND trip = ?", (trip.campaign, trip.person, trip.id)
    return (
        f"{good} AND time_ms >= ? AND received_ms >= ? AND coalesce(trip, 0) = 0",
        (trip.campaign, trip.person, trip.awarded_ms, trip.made_ms),
    )


def cells_done(db: Database, trip: Trip, per_task: int) -> list[str]:
    if trip.state != TripState.OPEN:
        return trip.delivered_list
    condition, values = _serving(trip)
    query = f"SELECT cell FROM readings WHERE {condition} GROUP BY cell HAVING count(*) >= ?"
    done = {cell for (cell,) in db.execute(query, (*values, per_task))}
    return [cell for cell in trip.cell_list if cell in done]


# The steps of a trip


def take_award(db: Database, trip: Trip, award: Award, awarded_ms: int) -> Trip:
    return save(
        db,
        trip,
        state=TripState.OPEN,
        answer=award.encode(),
        cells=json.dumps([cell for cell in trip.cell_list if cell in award.tasks]),
        award=f"{award.payment:f}",
        awarded_ms=awarded_ms,
        deliver_by_ms=to_ms(award.deliver_by),
    )


def fix_delivery(db: Database, trip: Trip, per_task: int) -> Trip:
    """From here on, the readings that carry the trip's number are just those that it sells."""
    delivered = json.dumps(cells_done(db, trip, per_task))
    condition, values = _serving(trip)
    in_delivered = "cell IN (SELECT value FROM json_each(?))"
    if trip.kind == "plan":
        db.execute(
            f"UPDATE readings SET trip = ? WHERE {condition} AND {in_delivered}",
            (trip.id, *values, delivered),
        )
    else:
        db.execute(
            f"UPDATE readings SET trip = 0 WHERE {_OF_THE_PERSON} AND trip = ? "
            f"AND (refusal IS NOT NULL OR NOT {in_delivered})",
            (*values, delivered),
        )
    return save(db, trip, state=TripState.DELIVERING, delivered=delivered)


def take_decision(db: Database, trip: Trip, decision: Decision, now_ms: int) -> Trip:
    ending = {"answer": decision.encode(), "cause": decision.reason, "ended_ms": now_ms}
    if not decision.accepted:
        if decision.reason == "not_delivered":
            _release_readings(db, trip)  # It was not the person who failed to deliver these.
        has_won = decision.reason in ("not_delivered", "voided")
        return save(db, trip, state=TripState.LAPSED if has_won else TripState.LOST, **ending)
    payment = decision.payment or Decimal(0)
    earned = earnings_of(db, trip.person).get(decision.currency, 0) + payment
    db.execute(
        "REPLACE INTO earnings VALUES (?, ?, ?)", (trip.person, decision.currency, f"{earned:f}")
    )
    db.execute(
        "INSERT INTO bought SELECT campaign, trip, cell, time_ms, lat, lon, value, accuracy "
        f"FROM readings WHERE {_OF_THE_PERSON} AND trip = ?",
        (trip.campaign, trip.person, trip.id),
    )
    # A store from a backup may hear of a delivery that it does not remember.
    paid = {"payment": f"{payment:f}", "delivered": trip.delivered or trip.cells}
    return save(db, trip, state=TripState.PAID, **paid, **ending)


def take_refusal(db: Database, trip: Trip, refusal: RefusedError, now_ms: int) -> Trip:
    if trip.state == TripState.BIDDING and refusal.code != "already_bid":
        _release_readings(db, trip)
    cause = f"{refusal.code} {refusal.message}"
    return save(db, trip, state=TripState.REFUSED, cause=cause, ended_ms=now_ms)


def _release_readings(db: Database, trip: Trip) -> None:
    db.execute(
        f"UPDATE readings SET trip = NULL WHERE {_OF_THE_PERSON} AND trip = ?",
        (trip.campaign, trip.person, trip.id),
    )


class BoughtReading(NamedTuple):
    """After its person's erasure, it has no position and only the hour of its time."""

    cell: str
    time_ms: int
    lat: float | None
    lon: float | None
    value: float | None
    accuracy: float | None


def bought_readings(db: Database, campaign: str) -> Iterator[BoughtReading]:
    """By cell and time, so that the order does not trace anybody's route."""
    rows = db.execute(
        f"SELECT {', '.join(BoughtReading._fields)} FROM bought "
        "WHERE campaign = (SELECT id FROM campaigns WHERE name = ?) ORDER BY cell, time_ms",
        (campaign,),
    )
    return map(BoughtReading._make, rows)


# What a person is told


def view_of(trip: Trip, campaign: str, done: list[str]) -> TripView:
    return TripView(
        campaign=campaign,
        offer=trip.offer,
        kind=trip.kind,
        time=from_ms(trip.made_ms),
        state=trip.state,
        fate=_fate(trip, len(done)),
        bid=trip.bid,
        award=trip.award,
        payment=trip.payment,
        currency=trip.currency,
        deliver_by=from_optional_ms(trip.deliver_by_ms),
        cells=trip.cell_list,
        cells_done=done,
    )


def history_of(db: Database, person: int) -> list[TripView]:
    """Every trip, oldest first."""
    views, announcements = [], {}
    names = dict(db.execute("SELECT id, name FROM campaigns"))
    for trip in find_trips(db, "person = ? ORDER BY made_ms", person):
        if (name := names[trip.campaign]) not in announcements:
            announcements[name] = announcement_of(db, name)
        per_task = (announcements[name].readings or Readings()).per_task
        views.append(view_of(trip, name, cells_done(db, trip, per_task)))
    return views


def _fate(trip: Trip, done: int) -> str:
    count = len(trip.cell_list)
    cells = f"{count} cell{'' if count == 1 else 's'}"
    match TripState(trip.state), trip.cause:
        case TripState.BIDDING, _:
            return f"Offered {cells}, and waiting for the answer."
        case TripState.OPEN, _:
            return f"Won {trip.award} {trip.currency} for {cells}. You have measured {done}."
        case TripState.DELIVERING, _:
            return f"Handed in {done} of {cells}, and waiting for the answer."
        case TripState.PAID, _:
            part = "" if done == count else f"{done} of "
            return f"Earned {trip.payment} {trip.currency} for {part}{cells}."
        case TripState.LOST, "closed":
            return "Not bought: the campaign had closed, or had bought all that it wanted."
        case TripState.LOST, _:
            return "Not bought: the campaign would not pay this much for these cells just then."
        case TripState.LAPSED, "voided":
            return "Not paid: the organiser cancelled this trip."
        case TripState.LAPSED, _ if trip.delivered == "[]":
            return "Not paid: no cell had enough good readings when the trip ended."
        case TripState.LAPSED, _:
            return "Not paid: the auctioneer could not be reached before the deadline."
        case _:
            return f"Refused: {trip.refusal('').message}."


def note(
    db: Database, campaign: int, person: int, code: str, message: str, readings: int, now_ms: int
) -> None:
    db.execute(
        "INSERT INTO notices VALUES (?, ?, ?, ?, ?, ?, ?) "
        "ON CONFLICT (person, day, campaign, code) DO UPDATE SET message = excluded.message, "
        "readings = readings + excluded.readings, last_ms = excluded.last_ms",
        (person, now_ms // DAY_MS, campaign, code, message, readings, now_ms),
    )


def end_waits(db: Database, campaign: int, person: int) -> None:
    """A bid has been made, so whatever held it up is no news any more."""
    db.execute(f"DELETE FROM notices WHERE {_OF_THE_PERSON} AND readings = 0", (campaign, person))


def recent_notices(db: Database, person: int, now_ms: int) -> list[Notice]:
    since_ms = now_ms - _NOTICE_SHOWN_MS
    rows = db.execute(
        "SELECT name, code, message, readings, max(last_ms) AS latest FROM notices "
        "LEFT JOIN campaigns ON id = campaign WHERE person = ? AND day >= ? AND last_ms >= ? "
        "GROUP BY campaign, code ORDER BY latest DESC",
        (person, since_ms // DAY_MS, since_ms),
    )
    return [Notice(campaign=row[0], code=row[1], message=row[2], readings=row[3]) for row in rows]
