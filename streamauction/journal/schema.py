"""The SQLite file: its tables, its version, and how it is created and opened."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

from streamauction.errors import StreamAuctionError
from streamauction.journal.codec import FORMAT_VERSION

FILE_NAME = "journal.sqlite"
_APPLICATION_ID = int.from_bytes(b"SAuc")

_SCHEMA = f"""
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE entries (
    campaign TEXT NOT NULL,
    number INTEGER NOT NULL,
    kind TEXT NOT NULL,
    user TEXT,
    seq INTEGER,
    shapes_state INTEGER NOT NULL,
    checksum INTEGER NOT NULL,
    record BLOB NOT NULL
);
CREATE UNIQUE INDEX in_order ON entries (campaign, number);
-- The last line of defence: the file itself refuses a second decision for a user.
CREATE UNIQUE INDEX by_user ON entries (campaign, user, seq IS NULL) WHERE user IS NOT NULL;
CREATE INDEX milestones ON entries (campaign, kind) WHERE user IS NULL;
-- Messages that the broker has yet to take.
CREATE TABLE outbox (
    id INTEGER PRIMARY KEY,
    stream TEXT NOT NULL,
    address TEXT NOT NULL,
    checksum INTEGER NOT NULL,
    body BLOB NOT NULL
);
"""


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
    database.execute("PRAGMA cache_size = -32768")
    (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(" ".join(verdict.split()))
    return database


def connect_read_only(path: Path) -> sqlite3.Connection:
    if not path.exists():
        raise JournalError(f"there is no journal in {path.parent}; name its folder with --data")
    return _connect(path, "ro")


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
        (version,) = database.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise JournalError(
                f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}; "
                "upgrade streamauction"
            )
    except BaseException:
        database.close()
        raise
    return database


def _create(path: Path) -> None:
    """The file appears whole, so an empty one is always damage and never a fresh start."""
    if path.with_name(f"{path.name}-wal").exists():
        raise sqlite3.DatabaseError("its write-ahead log is there, but the file itself is gone")
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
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
