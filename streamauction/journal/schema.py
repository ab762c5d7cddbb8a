"""The SQLite file: its tables, its version, and how it is created and opened."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from streamauction.errors import StreamAuctionError
from streamauction.journal.codec import FORMAT_VERSION

FILE_NAME = "journal.sqlite"
_APPLICATION_ID = int.from_bytes(b"SAuc")

# A larger file is checked while the service runs, so that age does not slow a start.
_CHECKED_AT_ONCE_BYTES = 16 << 20

HELD, AWARDED, DECIDED = range(3)
"""The stages of a bid."""

_TABLES = """
CREATE TABLE events (
    campaign TEXT NOT NULL,
    number INTEGER NOT NULL,
    kind TEXT NOT NULL,
    user TEXT,
    offer TEXT NOT NULL,
    stage INTEGER,
    seq INTEGER,
    checksum INTEGER NOT NULL,
    record BLOB NOT NULL
);
-- Each open campaign's latest. It only saves reading the events before it.
CREATE TABLE snapshots (campaign TEXT PRIMARY KEY, checksum INTEGER NOT NULL, record BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, value TEXT);
-- Messages that the broker has yet to take.
CREATE TABLE IF NOT EXISTS outbox (
    id INTEGER PRIMARY KEY,
    stream TEXT NOT NULL,
    address TEXT NOT NULL,
    checksum INTEGER NOT NULL,
    body BLOB NOT NULL
);
"""
_INDEXES = f"""
CREATE UNIQUE INDEX in_order ON events (campaign, number);
-- The last line of defence: the file itself refuses a second award or decision for a bid.
CREATE UNIQUE INDEX by_bid ON events (campaign, user, offer, stage) WHERE user IS NOT NULL;
CREATE INDEX milestones ON events (kind, campaign) WHERE stage IS NULL;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
"""
_SCHEMA = _TABLES + _INDEXES
_FORMAT_1_AS_EVENTS = f"""
SELECT campaign, number, kind, user, '' AS offer,
    CASE WHEN seq IS NOT NULL THEN {DECIDED} WHEN user IS NOT NULL THEN {HELD} END AS stage,
    seq, checksum, record
FROM entries
"""
# One transaction, so a kill leaves format 1 as it was. The records are copied unchanged.
_FROM_FORMAT_1 = f"""
BEGIN IMMEDIATE;
{_TABLES}
INSERT INTO events {_FORMAT_1_AS_EVENTS};
DROP TABLE entries;
{_INDEXES}
COMMIT;
"""
_MIGRATIONS = {1: _FROM_FORMAT_1, 2: f"PRAGMA user_version = {FORMAT_VERSION}"}
_FORMAT_1_VIEWS = f"""
CREATE TEMP VIEW events AS {_FORMAT_1_AS_EVENTS};
CREATE TEMP TABLE snapshots (campaign, checksum, record);
"""


DATABASE_ERRORS = (sqlite3.Error, UnicodeDecodeError)
"""The second comes where SQLite's own message quotes damaged bytes."""


class JournalError(StreamAuctionError):
    """The journal cannot be trusted or written, so the service must stop."""


def connect_durable(path: Path) -> sqlite3.Connection:
    if not path.exists():
        _create(path)
    database = _connect(path, "rw")
    database.execute("PRAGMA journal_mode = WAL")
    database.execute("PRAGMA synchronous = FULL")
    database.execute("PRAGMA fullfsync = ON")  # Without it, macOS leaves writes in the drive.
    database.execute("PRAGMA wal_autocheckpoint = 8000")
    database.execute("PRAGMA journal_size_limit = 67108864")  # A log that grew shrinks again.
    database.execute("PRAGMA cache_size = -32768")
    try:
        version = _version(database)
        if version == 1 or is_checked_at_once(path):
            check_structure(database)
        if version < FORMAT_VERSION:
            database.executescript(_MIGRATIONS[version])
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    except BaseException:
        database.close()
        raise
    return database


def is_checked_at_once(path: Path) -> bool:
    return path.stat().st_size <= _CHECKED_AT_ONCE_BYTES


def check_structure(database: sqlite3.Connection) -> None:
    (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))


def connect_read_only(path: Path) -> sqlite3.Connection:
    """One consistent view, even while the service writes. An older format is left as it is."""
    if not path.exists():
        raise JournalError(f"there is no journal in {path.parent}; name its folder with --data")
    # SQLite could not make the log's index in such a folder, and nobody can be writing there.
    is_frozen = not (os.access(path.parent, os.W_OK) or _log_of(path).exists())
    database = _connect(path, "ro&immutable=1" if is_frozen else "ro")
    database.execute("BEGIN")
    if _version(database) == 1:
        for statement in _FORMAT_1_VIEWS.split(";"):
            database.execute(statement)
    return database


def connect_scratch() -> sqlite3.Connection:
    """A database that spills to a temporary file, and vanishes however the process ends."""
    database = sqlite3.connect("", isolation_level=None, check_same_thread=False)
    database.execute("PRAGMA page_size = 16384")
    database.execute("PRAGMA cache_size = -8192")
    database.execute("PRAGMA journal_mode = MEMORY")
    database.executescript(_SCHEMA)
    return database


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    database = sqlite3.connect(
        f"{path.resolve().as_uri()}?mode={mode}",
        uri=True,
        isolation_level=None,
        check_same_thread=False,
    )
    try:
        if database.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is empty or not a streamauction journal")
        if (version := _version(database)) > FORMAT_VERSION:
            raise JournalError(
                f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade streamauction"
            )
    except BaseException:
        database.close()
        raise
    return database


def _version(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _log_of(path: Path) -> Path:
    return path.with_name(f"{path.name}-wal")


def _create(path: Path) -> None:
    """The file appears whole, so an empty one is always damage and never a fresh start."""
    if _log_of(path).exists():
        raise sqlite3.DatabaseError("its write-ahead log is there, but the file itself is gone")
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    draft.touch(mode=0o600)
    with closing(sqlite3.connect(draft, isolation_level=None)) as database:
        database.executescript(f"BEGIN; {_SCHEMA} COMMIT;")
    put_in_place(draft, path)


def put_in_place(draft: Path, path: Path) -> None:
    draft.replace(path)
    if os.name == "posix":
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
