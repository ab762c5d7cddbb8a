"""One writer for a data folder."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from streamauction.journal.schema import JournalError


@contextmanager
def sole_writer(folder: Path) -> Iterator[None]:
    """SQLite's own lock serves: it works on every system, and dies with its process."""
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = sqlite3.connect(folder / "lock", timeout=0.5, isolation_level=None)
    except sqlite3.Error as error:
        raise JournalError(f"cannot write in {folder}: {error}") from None
    with closing(lock):
        try:
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            if error.sqlite_errorname == "SQLITE_BUSY":
                raise JournalError(f"another auctioneer is already using {folder}") from None
            raise JournalError(f"cannot lock {folder}: {error}") from None
        yield
