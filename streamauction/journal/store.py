"""The journal's events in SQLite: the durable record on MQTT, and a passing copy on Kafka."""

import sqlite3
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any, TypeVar, assert_never, cast, get_args
from zlib import crc32

from streamauction.auction.bids import BidKey
from streamauction.auction.events import (
    Awarded,
    BidEvent,
    Closed,
    Closing,
    DecisionEvent,
    DeliveredLate,
    Event,
    FinalTerms,
    Held,
    Opened,
    PublicChange,
    QuietEvent,
    StoredTerms,
)
from streamauction.auction.state import Origin, Snapshot
from streamauction.journal import schema
from streamauction.journal.codec import decode_event, decode_snapshot, encode_event, kind_of
from streamauction.journal.schema import JournalError

Milestone = TypeVar("Milestone", bound=Event)

_KEYS_PER_QUERY = 256
_ROWS_PER_INSERT = 50
_INSERT = "INSERT INTO events VALUES (?,?,?,?,?,?,?,?,?)"
# The same rows twice over: format 2's index of them goes by the stage, and format 1's by the user.
_IS_MILESTONE = "stage IS NULL AND user IS NULL"
_KINDS = {kind: kind_of(kind) for kind in get_args(Event)}


class DamagedSnapshotError(JournalError):
    """Recovery can still start from the campaign's opening."""


class Journal:
    """Writes gather in a transaction until `commit`. One thread uses it at a time."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self.database = database
        self.name = name

    @classmethod
    def durable(cls, folder: Path) -> "Journal":
        path = folder / schema.FILE_NAME
        with _explained(str(path)):
            return cls(schema.connect_durable(path), str(path))

    @classmethod
    def read_only(cls, folder: Path) -> "Journal":
        path = folder / schema.FILE_NAME
        with _explained(str(path)):
            return cls(schema.connect_read_only(path), str(path))

    @classmethod
    def scratch(cls) -> "Journal":
        return cls(schema.connect_scratch(), "(a temporary copy)")

    def append(self, events: Sequence[Event]) -> None:
        self.insert("events", list(map(_row, events, map(encode_event, events))))

    def merge(self, events: Iterable[Event], encoded: Iterable[bytes]) -> None:
        """Like `append`, for events that may come in any order and more than once."""
        rows = map(_row, events, encoded)
        self.write(f"{_INSERT} ON CONFLICT (campaign, number) DO NOTHING", rows)

    def keep_snapshots(self, snapshots: dict[str, bytes | None]) -> None:
        """Each replaces its campaign's last. None says that the campaign needs one no more."""
        for campaign, record in snapshots.items():
            self.write("DELETE FROM snapshots WHERE campaign = ?", [(campaign,)])
            if record is not None:
                row = campaign, crc32(record), record
                self.write("INSERT INTO snapshots VALUES (?,?,?)", [row])

    def insert(self, table: str, rows: Sequence[Sequence[Any]]) -> None:
        """Many rows to a statement, as each statement costs more than its row."""
        if not rows:
            return
        # `OR FAIL` spares SQLite an undo log for each statement. The transaction is lost anyway.
        start, row = f"INSERT OR FAIL INTO {table} VALUES ", f"({','.join('?' * len(rows[0]))})"
        size, bulk = _ROWS_PER_INSERT, len(rows) - len(rows) % _ROWS_PER_INSERT
        if bulk:
            values = ([*chain.from_iterable(rows[at : at + size])] for at in range(0, bulk, size))
            self.write(start + ",".join([row] * size), values)
        self.write(start + row, rows[bulk:])

    def write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        with _explained(self.name):
            if not self.database.in_transaction:
                self.database.execute("BEGIN IMMEDIATE")
            self.database.executemany(statement, rows)

    def commit(self) -> None:
        with _explained(self.name):
            self.database.commit()

    def close(self) -> None:
        self.database.close()

    def campaigns(self) -> list[str]:
        query = (
            f"SELECT campaign FROM events WHERE kind IN ('opened', 'closed') AND {_IS_MILESTONE}"
        )
        named = self.rows(f"{query} UNION ALL SELECT campaign FROM snapshots")
        return sorted({name for (name,) in named})

    def events(self, campaign: str, after: int = 0) -> Iterator[Event]:
        """The campaign's events in order, from the one after the number `after`."""
        return self._events("campaign = ? AND number > ? ORDER BY number", campaign, after)

    def milestones(self, campaign: str, kind: type[Milestone]) -> Iterator[Milestone]:
        """The events of a kind that concerns no bid, in order, without reading any other."""
        where = f"kind = ? AND campaign = ? AND {_IS_MILESTONE}"
        events = cast(Iterator[Milestone], self._events(where, _KINDS[kind], campaign))
        return iter(sorted(events, key=lambda event: event.number))

    def milestone(self, campaign: str, kind: type[Milestone]) -> Milestone | None:
        """For a kind that comes only once, such as `Opened` or `Closed`."""
        return next(self.milestones(campaign, kind), None)

    def stored_terms(self, campaign: str) -> StoredTerms | None:
        """Of a closed campaign."""
        return self.milestone(campaign, FinalTerms) or self.milestone(campaign, Opened)

    def latest(self, campaign: str, *kinds: type[Event]) -> Event | None:
        """Of events that concern no bid."""
        where = f"kind IN ({','.join('?' * len(kinds))}) AND campaign = ? AND {_IS_MILESTONE}"
        events = self._events(where, *(_KINDS[kind] for kind in kinds), campaign)
        return max(events, key=lambda event: event.number, default=None)

    def last_event(self, campaign: str) -> Event | None:
        return next(self._events("campaign = ? ORDER BY number DESC", campaign), None)

    def recovery(
        self, campaign: str, *, from_start: bool = False
    ) -> tuple[Origin, Iterator[Event]]:
        """The latest state that is stored whole, and the events to replay on it."""
        if closed := self.milestone(campaign, Closed):
            # Only late bids and deliveries can follow, and the last one says all.
            last = self.last_event(campaign)
            return closed, iter([last] if last and last.number > closed.number else [])
        if not from_start and (snapshot := self._snapshot_of(campaign)):
            return snapshot, self.events(campaign, snapshot.number)
        if opened := self.milestone(campaign, Opened):
            return opened, self.events(campaign, opened.number)
        raise _failure(self.name, sqlite3.DatabaseError(f"{campaign!r} lacks its opening"))

    def recall(self, keys: Sequence[BidKey]) -> dict[BidKey, BidEvent]:
        """The latest event of each bid that has any. One query costs far less than one each."""
        found: dict[BidKey, BidEvent] = {}
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            some = keys[start : start + _KEYS_PER_QUERY]
            # Padding to a power of two keeps the statements few enough to stay prepared.
            size = 1 << (len(some) - 1).bit_length()
            query = (
                f"SELECT checksum, record FROM (VALUES {','.join(['(?,?,?)'] * size)}) CROSS JOIN "
                "events ON campaign = column1 AND user = column2 AND offer = column3 "
                "WHERE stage IS NOT NULL ORDER BY stage"
            )
            names = [name for key in some for name in (key.campaign, key.user, key.offer or "")]
            for checksum, record in self.rows(query, *names, *[""] * 3 * (size - len(some))):
                event = cast(BidEvent, self._decoded(checksum, record))
                found[event.bid.key(event.campaign)] = event
        return found

    def events_of_user(self, campaign: str, user: str) -> list[BidEvent]:
        """Of all the user's bids, in order."""
        events = self._events("campaign = ? AND user = ? AND stage IS NOT NULL", campaign, user)
        return sorted(cast(Iterator[BidEvent], events), key=lambda event: event.number)

    def latest_bids(self, campaign: str, user: str, skip: int, count: int) -> list[list[BidEvent]]:
        """The events of some of the user's bids, latest first. Only these are read."""
        query = (
            "SELECT offer FROM events WHERE campaign = ? AND user = ? "
            "GROUP BY offer ORDER BY min(rowid) DESC LIMIT ? OFFSET ?"
        )
        where = "campaign = ? AND user = ? AND offer = ? AND stage IS NOT NULL ORDER BY stage"
        return [
            cast(list[BidEvent], [*self._events(where, campaign, user, offer)])
            for (offer,) in list(self.rows(query, campaign, user, count, skip))
        ]

    def late_delivery(self, key: BidKey) -> DeliveredLate | None:
        """The first that came after the bid's award had lapsed."""
        where = "campaign = ? AND user = ? AND offer = ? AND +stage IS NULL"
        events = self._events(where, key.campaign, key.user, key.offer or "")
        return min(cast(Iterator[DeliveredLate], events), key=lambda e: e.number, default=None)

    def decisions(self, campaign: str, after_seq: int = 0) -> Iterator[DecisionEvent]:
        """In `seq` order. Bisection finds the first, which saves every write an index on `seq`."""
        later = "campaign = ? AND number >= ? AND seq IS NOT NULL ORDER BY number"

        def next_seq(number: int) -> int:
            rows = self.rows(f"SELECT seq FROM events WHERE {later} LIMIT 1", campaign, number)
            return int(next(rows, (after_seq + 1,))[0])

        ((last,),) = self.rows("SELECT max(number) FROM events WHERE campaign = ?", campaign)
        first = after_seq and bisect_right(range((last or 0) + 1), after_seq, key=next_seq)
        return cast(Iterator[DecisionEvent], self._events(later, campaign, first))

    def latest_decisions(self, campaign: str, count: int) -> list[DecisionEvent]:
        where = "campaign = ? AND seq IS NOT NULL ORDER BY number DESC LIMIT ?"
        return cast(list[DecisionEvent], [*self._events(where, campaign, count)][::-1])

    def check_structure(self) -> None:
        with _explained(self.name):
            schema.check_structure(self.database)

    def check_records(self) -> list[str]:
        """Raises at a damaged or missing event. Returns the campaigns whose snapshot is damaged."""
        for (campaign,) in self.rows("SELECT DISTINCT campaign FROM events"):
            for number, event in enumerate(self.events(campaign), 1):
                if (event.campaign, event.number) != (campaign, number):
                    raise _failure(
                        self.name, sqlite3.DatabaseError(f"{campaign!r} lacks event {number}")
                    )
        for checksum, body in self.rows("SELECT checksum, body FROM outbox"):
            self.checked(checksum, body)
        snapshots = self.rows("SELECT campaign, checksum, CAST(record AS BLOB) FROM snapshots")
        return [campaign for campaign, checksum, record in snapshots if crc32(record) != checksum]

    def rows(self, query: str, *parameters: object) -> Iterator[Any]:
        with _explained(self.name):
            # Not `yield from`, which would close the cursor of a database that may be closed.
            for row in self.database.execute(query, parameters):  # noqa: UP028
                yield row

    def checked(self, checksum: int, stored: bytes) -> bytes:
        """SQLite notices a broken page, but not a changed byte within one."""
        if not isinstance(stored, bytes) or crc32(stored) != checksum:
            raise _failure(self.name, sqlite3.DatabaseError("a record fails its checksum"))
        return stored

    def _snapshot_of(self, campaign: str) -> Snapshot | None:
        query = "SELECT checksum, record FROM snapshots WHERE campaign = ?"
        try:
            stored = next(self.rows(query, campaign), None)
            snapshot = decode_snapshot(self.checked(*stored)) if stored else None
            if snapshot is None or snapshot.campaign == campaign:
                return snapshot
        except (JournalError, ValueError):
            pass
        raise DamagedSnapshotError(
            f"the snapshot of {campaign!r} in {self.name} is damaged; nothing is lost, and the "
            "service makes it again from the events when it next starts"
        )

    def _events(self, condition: str, *parameters: object) -> Iterator[Event]:
        for row in self.rows(f"SELECT checksum, record FROM events WHERE {condition}", *parameters):
            yield self._decoded(*row)

    def _decoded(self, checksum: int, record: bytes) -> Event:
        try:
            return decode_event(self.checked(checksum, record))
        except ValueError as error:
            raise _failure(self.name, sqlite3.DatabaseError(f"an event: {error}")) from None


def _row(event: Event, record: bytes) -> tuple[Any, ...]:
    user, offer, stage, seq = None, None, None, None
    if isinstance(event, DecisionEvent):
        user, offer, stage, seq = event.bid.user, event.bid.offer, schema.DECIDED, event.seq
    elif isinstance(event, Awarded | Held):
        user, offer = event.bid.user, event.bid.offer
        stage = schema.HELD if isinstance(event, Held) else schema.AWARDED
    elif isinstance(event, DeliveredLate):
        user, offer = event.user, event.offer
    elif not isinstance(event, PublicChange | QuietEvent | Closing | Closed):
        assert_never(event)
    kind = _KINDS[type(event)]
    # sqlite3 binds a bytearray directly, but looks for an adapter for bytes.
    stored = crc32(record), bytearray(record)
    return event.campaign, event.number, kind, user, offer or "", stage, seq, *stored


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except schema.DATABASE_ERRORS as error:
        raise _failure(name, error) from error


def _failure(name: str, error: Exception) -> JournalError:
    if isinstance(error, sqlite3.OperationalError):
        return JournalError(f"cannot use the journal {name}: {error}; is the disk full or failing?")
    return JournalError(f"the journal {name} is damaged: {error}; restore it from a backup")
