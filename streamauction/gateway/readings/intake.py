"""Readings on their way into the store, and out of it again if nobody buys them."""

import asyncio
import json
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import h3

from streamauction.errors import RefusedError
from streamauction.gateway.api import ReadingCounts
from streamauction.gateway.campaigns import KnownCampaign
from streamauction.gateway.earning import trips
from streamauction.gateway.earning.riding import VISIT_GAP_MS
from streamauction.gateway.people import person_numbered
from streamauction.gateway.readings.checks import CONTEXT, REASONS, Reading, Refusal, judge
from streamauction.gateway.readings.trackers import SOUND_WAIT_MS, with_sound
from streamauction.gateway.store import Database, Store
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import now_ms
from streamauction.places.sphere import is_on_the_globe

Levels = list[tuple[int, float]]
_Stored = list[tuple[Reading, Refusal | None]]

QUIET_S = 2.0
"""A phone that catches up sends batch after batch, and the checks should see them together."""
_SWEEP_EVERY_S = 60.0
_GRACE_MS = 30_000
KEEP_UNBOUGHT_MS = VISIT_GAP_MS + _GRACE_MS
"""Past `max_age`, a reading that was in a bid still shows that its visit has been offered."""
_NOTICES_KEPT_DAYS = 90
# A batch is judged in runs, so that a stray time does not bring all between it and the rest.
_RUN_GAP_MS = 300_000
_AMONG_MAX = 20_000
_OF_THE_PERSON = "FROM readings WHERE campaign = ? AND person = ?"
_SELECT = f"SELECT time_ms, lat, lon, value, accuracy, refusal {_OF_THE_PERSON}"


@dataclass
class Taken:
    """What became of a request's readings. One that lies in two campaigns counts twice."""

    stored: int = 0
    repeated: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    oldest_ms: dict[KnownCampaign, int] = field(default_factory=dict)
    """Of the good new readings in each campaign."""

    def counts(self) -> ReadingCounts:
        return ReadingCounts(stored=self.stored, repeated=self.repeated, refused=self.refused)


def take(
    db: Database,
    person: int,
    campaigns: Sequence[KnownCampaign],
    readings: Sequence[Reading],
    now_ms: int,
    *,
    unreadable: int = 0,
    levels: Levels | None = None,
) -> Taken:
    """Each campaign gets those in its cells. The rest are counted, and nothing else is kept."""
    user, taken = person_numbered(db, person).user, Taken()
    placed = [each for each in readings if is_on_the_globe((each.lon, each.lat))]
    inside: set[int] = set()
    for campaign in campaigns:
        intake = _Intake(db, campaign, person, user, now_ms, taken)
        inside |= intake.take(placed, levels if campaign.terms.quantity == "noise" else None)
    strays = {
        Refusal.UNREADABLE: unreadable + len(readings) - len(placed),
        Refusal.OUTSIDE: len(placed) - len(inside),
    }
    for refusal, count in strays.items():
        if count:
            taken.refused[refusal] += count
            where = campaigns[0].id if len(campaigns) == 1 else 0
            trips.note(db, where, person, refusal, REASONS[refusal], count, now_ms)
    return taken


class _Intake:
    """One person's readings in one campaign."""

    def __init__(
        self,
        db: Database,
        campaign: KnownCampaign,
        person: int,
        user: str,
        now_ms: int,
        taken: Taken,
    ) -> None:
        self._db, self._campaign, self._user, self._now_ms = db, campaign, user, now_ms
        self._whose = campaign.id, person
        self._taken = taken
        self._cells: dict[int, str] = {}
        self._newly_refused: Counter[Refusal] = Counter()

    def take(self, readings: Sequence[Reading], levels: Levels | None) -> set[int]:
        """Returns the places in `readings` of those that lie in the campaign."""
        campaign, inside = self._campaign, set()
        if levels:
            readings = with_sound(list(readings), levels)
        plan = trips.under_way(self._db, *self._whose, "plan")
        awarded = set(plan.cell_list) if plan else ()
        covered_from_ms = plan.awarded_ms if plan else None
        oldest_ms = campaign.time_at_age(campaign.max_age_ms, self._now_ms)
        oldest_ms = max(oldest_ms, campaign.clock.forgotten_ms + 1)
        resolution, members = campaign.announcement.resolution, campaign.cells.members
        fresh, old = [], []
        for place, reading in enumerate(readings):
            cell, time_ms = h3.latlng_to_cell(reading.lat, reading.lon, resolution), reading.time_ms
            if cell not in members and cell not in awarded:
                continue
            inside.add(place)
            is_covered = covered_from_ms and time_ms >= covered_from_ms and cell in awarded
            if time_ms in self._cells:
                self._taken.repeated += 1
            elif time_ms >= oldest_ms or is_covered:
                self._cells[time_ms] = cell
                fresh.append(reading)
            else:
                old.append(time_ms)
        if old:
            self._count_old(old)
        if levels:
            fresh += self._with_late_sound(levels)
        for run in _runs(sorted(fresh, key=lambda reading: reading.time_ms)):
            self._judge(run)
        for refusal, count in self._newly_refused.items():
            trips.note(self._db, *self._whose, refusal, REASONS[refusal], count, self._now_ms)
        return inside

    def _with_late_sound(self, levels: Levels) -> list[Reading]:
        """Positions whose sound came in a later batch than they did."""
        times = [time_ms for time_ms, _ in levels]
        rows = self._db.execute(
            f"SELECT time_ms, lat, lon, value, accuracy, cell {_OF_THE_PERSON} "
            "AND time_ms BETWEEN ? AND ? AND refusal = ? LIMIT 1000",
            (
                *self._whose,
                min(times) - SOUND_WAIT_MS,
                max(times) + SOUND_WAIT_MS,
                Refusal.NO_VALUE,
            ),
        )
        silent = {Reading(*row[:5]): row[5] for row in rows if row[0] not in self._cells}
        self._cells |= {reading.time_ms: cell for reading, cell in silent.items()}
        return [each for each in with_sound(list(silent), levels) if each.value is not None]

    def _count_old(self, times: list[int]) -> None:
        (repeated,) = self._db.execute(
            f"SELECT count(*) {_OF_THE_PERSON} AND refusal IS NULL "
            "AND time_ms IN (SELECT value FROM json_each(?))",
            (*self._whose, json.dumps(times)),
        ).fetchone()
        self._taken.repeated += repeated
        if count := len(times) - repeated:
            self._taken.refused[Refusal.TOO_OLD] += count
            self._newly_refused[Refusal.TOO_OLD] += count

    def _judge(self, run: list[Reading]) -> None:
        db, taken = self._db, self._taken
        stored = self._around(run[0].time_ms, run[-1].time_ms)
        before = {reading.time_ms: refusal for reading, refusal in stored}
        new = []
        for reading in run:
            if reading.time_ms not in before:
                new.append(reading)
            elif (refusal := before[reading.time_ms]) is None:
                taken.repeated += 1
            elif refusal is Refusal.NO_VALUE and reading.value is not None:
                new.append(reading)
                stored = [pair for pair in stored if pair[0].time_ms != reading.time_ms]
            else:
                taken.refused[refusal] += 1
        if not new:
            return
        verdicts = judge(
            new,
            stored,
            self._campaign.rules,
            user=self._user,
            now_ms=self._now_ms,
            marks_of=self._marks,
        )
        rows = []
        for reading, refusal in zip(new, verdicts.refusals, strict=True):
            if refusal is None:
                taken.stored += 1
                taken.oldest_ms.setdefault(self._campaign, reading.time_ms)
            else:
                taken.refused[refusal] += 1
                self._newly_refused[refusal] += 1
            if refusal is not Refusal.IN_THE_FUTURE:  # It would outlast every sweep.
                cell, code = self._cells[reading.time_ms], refusal and refusal.value
                rows.append((*self._whose, *reading[:5], cell, self._now_ms, code))
        db.executemany("REPLACE INTO readings VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)", rows)
        db.executemany(
            "INSERT OR IGNORE INTO fingerprints VALUES (?, ?)", verdicts.fingerprints.items()
        )
        for time_ms, refusal in verdicts.overturned.items():
            self._newly_refused[refusal] += 1
            db.execute(
                "UPDATE readings SET refusal = ? WHERE campaign = ? AND person = ? AND time_ms = ?",
                (refusal, *self._whose, time_ms),
            )

    def _around(self, first_ms: int, last_ms: int) -> _Stored:
        """The stored readings that `judge` asks for."""
        db, start = self._db, (*self._whose, first_ms)
        earlier = f"{_SELECT} AND time_ms < ? {{}} ORDER BY time_ms DESC LIMIT {{}}"
        rows = db.execute(earlier.format("", CONTEXT), start).fetchall()
        if len(rows) == CONTEXT and all(row[5] for row in rows):
            rows += db.execute(earlier.format("AND refusal IS NULL", 1), start)
        later = f"{_SELECT} AND time_ms >= ? AND (time_ms <= ? OR refusal IS NULL) ORDER BY time_ms"
        for row in (cursor := db.execute(later, (*start, last_ms))):
            rows.append(row)
            if row[0] > last_ms or len(rows) > _AMONG_MAX:
                break
        cursor.close()
        if len(rows) > _AMONG_MAX:
            cause = (
                f"readings: over {_AMONG_MAX:,} stored ones lie among them; send smaller batches"
            )
            raise RefusedError("too_large", cause)
        return [(Reading(*row[:5]), row[5] and Refusal(row[5])) for row in rows]

    def _marks(self, fingerprints: Collection[int]) -> dict[int, int]:
        query = "SELECT * FROM fingerprints WHERE fingerprint IN (SELECT value FROM json_each(?))"
        return dict(self._db.execute(query, (str(list(fingerprints)),)))


def _runs(readings: list[Reading]) -> Iterator[list[Reading]]:
    start = 0
    for end in range(1, len(readings) + 1):
        if end == len(readings) or readings[end].time_ms - readings[end - 1].time_ms > _RUN_GAP_MS:
            yield readings[start:end]
            start = end


def people_with_readings(db: Database, campaign: int) -> Iterator[int]:
    person = 0
    while person := db.execute(
        "SELECT min(person) FROM readings WHERE campaign = ? AND person > ?", (campaign, person)
    ).fetchone()[0]:
        yield person


async def keep_sweeping(store: Store, campaigns: Mapping[str, KnownCampaign]) -> None:
    while True:
        for campaign in list(campaigns.values()):
            for person in list(people_with_readings(store.reader, campaign.id)):
                await store.insist(
                    partial(sweep, campaign=campaign, person=person, now_ms=now_ms())
                )
        store.must_empty_log = True
        await store.insist(partial(sweep_notices, now_ms=now_ms()))
        await asyncio.sleep(_SWEEP_EVERY_S)


def sweep(db: Database, campaign: KnownCampaign, person: int, now_ms: int) -> None:
    """Deletes readings that can earn no more. Those that were bought have a copy."""
    needed_from_ms = now_ms
    for trip in trips.unfinished(db, person):
        if trip.campaign == campaign.id:
            needed_from_ms = min(needed_from_ms, trip.made_ms - 1000) if trip.kind == "plan" else 0
    for condition, kept_ms in (("trip IS NULL", _GRACE_MS), ("trip IS NOT NULL", KEEP_UNBOUGHT_MS)):
        before_ms = min(campaign.time_at_age(campaign.max_age_ms + kept_ms, now_ms), needed_from_ms)
        past = f"{_OF_THE_PERSON} AND time_ms < ? AND {condition}"
        values = campaign.id, person, before_ms
        (latest_ms,) = db.execute(f"SELECT max(time_ms) {past}", values).fetchone()
        db.execute(f"DELETE {past}", values)
    if latest_ms is not None:
        # This may get ahead of the disk, where it only refuses what is too old anyway.
        campaign.clock.forgotten_ms = max(campaign.clock.forgotten_ms, latest_ms)
        campaign.clock.save(db, campaign.id)


def sweep_notices(db: Database, now_ms: int) -> None:
    db.execute("DELETE FROM notices WHERE day < ?", (now_ms // DAY_MS - _NOTICES_KEPT_DAYS,))
