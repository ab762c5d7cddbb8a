"""The journal's entries in SQLite: the durable record on MQTT, and a local copy on Kafka."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from itertools import chain
from pathlib import Path
from typing import Any
from zlib import crc32

from streamauction.auction.entries import Entry
from streamauction.journal import schema
from streamauction.journal.codec import decode_entry, encode_entry
from streamauction.journal.schema import JournalError

_KEYS_PER_QUERY = 256
_SELECT = "SELECT checksum, record FROM entries"


class Journal:
    """Writes gather in a transaction until `commit`. One thread uses it at a time."""

    def __init__(self, database: sqlite3.Connection, name: str) -> None:
        self.database = database
        self._name = name

    @classmethod
    def durable(cls, folder: Path) -> "Journal":
        path = folder / schema.FILE_NAME
        with _explained(str(path)):
            return cls(schema.connect_durable(path), str(path))

    @classmethod
    def read_only(cls, folder: Path) -> "Journal":
        """One consistent view, even while the service writes."""
        path = folder / schema.FILE_NAME
        with _explained(str(path)):
            journal = cls(schema.connect_read_only(path), str(path))
            journal.database.execute("BEGIN")
        return journal

    @classmethod
    def scratch(cls) -> "Journal":
        return cls(schema.connect_scratch(), "(a temporary copy)")

    def append(self, entries: Sequence[Entry], encoded: Iterable[bytes] | None = None) -> None:
        rows = map(_row, entries, map(encode_entry, entries) if encoded is None else encoded)
        self.write("INSERT INTO entries VALUES (?,?,?,?,?,?,?,?)", rows)

    def merge(self, encoded: Sequence[bytes]) -> None:
        """Like `append`, for encoded entries that may come in any order and more than once."""
        self.write(
            "INSERT INTO entries VALUES (?,?,?,?,?,?,?,?) "
            "ON CONFLICT (campaign, number) DO NOTHING",
            map(_row, map(decode_entry, encoded), encoded),
        )

    def write(self, statement: str, rows: Iterable[Sequence[Any]]) -> None:
        with _explained(self._name):
            if not self.database.in_transaction:
                self.database.execute("BEGIN IMMEDIATE")
            self.database.executemany(statement, rows)

    def commit(self) -> None:
        with _explained(self._name):
            self.database.commit()

    def close(self) -> None:
        self.database.close()

    def campaigns(self) -> list[str]:
        query = "SELECT DISTINCT campaign FROM entries INDEXED BY milestones WHERE user IS NULL"
        return [name for (name,) in self.rows(query)]

    def entries(self, campaign: str, after: int = 0) -> Iterator[Entry]:
        """The campaign's entries in order, from the one after the number `after`."""
        return self._entries("WHERE campaign = ? AND number > ? ORDER BY number", campaign, after)

    def milestone(self, campaign: str, kind: str) -> Entry | None:
        """An entry that concerns no user, such as `opened` or `closed`."""
        where = "INDEXED BY milestones WHERE campaign = ? AND kind = ? AND user IS NULL"
        return next(self._entries(where, campaign, kind), None)

    def last_entry(self, campaign: str) -> Entry | None:
        return next(self._entries("WHERE campaign = ? ORDER BY number DESC", campaign), None)

    def state_entries(self, campaign: str) -> Iterator[Entry]:
        return self._entries("WHERE campaign = ? AND shapes_state ORDER BY number", campaign)

    def recovery(self, campaign: str) -> Iterator[Entry]:
        """The fewest entries from which a `Machine` gets the campaign's present state."""
        closed = self.milestone(campaign, "closed")
        number = 0
        for entry in [closed] if closed else self.state_entries(campaign):
            number = entry.number
            yield entry
        last = self.last_entry(campaign)
        if last and last.number > number:
            yield last

    def bidders_among(self, keys: Sequence[tuple[str, str]]) -> set[tuple[str, str]]:
        """The (campaign, user) pairs that have bid. One query costs far less than one for each."""
        found: set[tuple[str, str]] = set()
        for start in range(0, len(keys), _KEYS_PER_QUERY):
            some = keys[start : start + _KEYS_PER_QUERY]
            # Padding to a power of two keeps the statements few enough to stay prepared.
            size = 1 << (len(some) - 1).bit_length()
            query = (
                f"SELECT campaign, user FROM (VALUES {','.join(['(?,?)'] * size)}) "
                "CROSS JOIN entries ON campaign = column1 AND user = column2"
            )
            found.update(self.rows(query, *chain(*some), *[None] * 2 * (size - len(some))))
        return found

    def bid_of(self, campaign: str, user: str) -> Entry | None:
        """The user's decision, or else its held bid."""
        where = "WHERE campaign = ? AND user = ? ORDER BY seq IS NULL LIMIT 1"
        return next(self._entries(where, campaign, user), None)

    def decisions(self, campaign: str, from_seq: int, count_max: int, last_seq: int) -> list[Entry]:
        """A page of decisions. `last_seq` is the campaign's last in the journal."""
        last = self.last_entry(campaign)
        through_seq = min(from_seq + count_max - 1, last_seq)
        if last is None or from_seq > through_seq:
            return []
        # An entry's number runs ahead of its seq by no more than the last one's does. Reading
        # backwards from that bound finds the page without the cost of an index on seq.
        page = self._entries(
            "WHERE campaign = ? AND number <= ? AND seq <= ? ORDER BY number DESC LIMIT ?",
            campaign,
            through_seq + last.number - last_seq,
            through_seq,
            through_seq - from_seq + 1,
        )
        return list(page)[::-1]

    def back_up(self, folder: Path) -> Path:
        target = folder / schema.FILE_NAME
        if any(folder.glob(f"{schema.FILE_NAME}*")):
            raise JournalError(f"{folder} already holds a journal; name a new folder")
        folder.mkdir(parents=True, exist_ok=True)
        draft = target.with_suffix(".new")
        draft.unlink(missing_ok=True)
        with _explained(str(target)), closing(sqlite3.connect(draft)) as copy:
            self.database.backup(copy)
        schema.put_in_place(draft, target)
        return target

    def rows(self, query: str, *parameters: object) -> Iterator[Any]:
        with _explained(self._name):
            # Not `yield from`, which would close the cursor of a database that may be closed.
            for row in self.database.execute(query, parameters):  # noqa: UP028
                yield row

    def checked(self, checksum: int, stored: bytes) -> bytes:
        """SQLite notices a broken page, but not a changed byte within one."""
        if not isinstance(stored, bytes) or crc32(stored) != checksum:
            raise _failure(self._name, sqlite3.DatabaseError("a record fails its checksum"))
        return stored

    def _entries(self, clauses: str, *parameters: object) -> Iterator[Entry]:
        for checksum, record in self.rows(f"{_SELECT} {clauses}", *parameters):
            yield decode_entry(self.checked(checksum, record))


def _row(entry: Entry, record: bytes) -> tuple[Any, ...]:
    # sqlite3 binds int and bytearray directly, but looks for an adapter for bool and bytes.
    shapes_state = 1 if entry.shapes_state else 0
    return (*entry[:3], entry.user, entry.seq, shapes_state, crc32(record), bytearray(record))


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise _failure(name, error) from error


def _failure(name: str, error: sqlite3.Error) -> JournalError:
    if isinstance(error, sqlite3.OperationalError):
        return JournalError(f"cannot use the journal {name}: {error}; is the disk full or failing?")
    return JournalError(f"the journal {name} is damaged: {error}; restore it from a backup")
