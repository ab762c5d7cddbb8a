"""The SQLite file in which `payout` or `forward` remembers what it has done."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from streamauction.errors import StreamAuctionError
from streamauction.journal.schema import put_in_place

_BUSY_WAIT_S = 60.0


class StoreError(StreamAuctionError):
    """The store cannot be trusted or written."""


@dataclass(frozen=True)
class StoreFormat:
    command: str
    mark: bytes
    """Four bytes that tell this kind of store from any other SQLite file."""
    version: int
    tables: str
    pragmas: tuple[str, ...]
    lock_wait_s: float

    @contextmanager
    def writing(self, path: Path, create: bool = True) -> Iterator[sqlite3.Connection]:
        """The store, for this process alone. What is not committed at the end is undone."""
        real = path.resolve()
        with self._explained(path), ExitStack() as stack:
            if real.exists() or not create:
                self._connect(path).close()  # Leave no lock beside a file that is not ours.
            stack.enter_context(self._locked(real))
            if not real.exists():
                self._create(real)
            database = stack.enter_context(closing(self._connect(path)))
            for pragma in self.pragmas:
                database.execute(f"PRAGMA {pragma}")
            (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
            if verdict != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))
            yield database

    @contextmanager
    def reading(self, path: Path) -> Iterator[sqlite3.Connection]:
        with self._explained(path), closing(self._connect(path)) as database:
            database.execute("BEGIN")
            yield database

    @contextmanager
    def scratch(self) -> Iterator[sqlite3.Connection]:
        """An empty store that leaves no file."""
        with self._explained("(a temporary one)"), closing(sqlite3.connect("")) as database:
            database.executescript(self.tables)
            yield database

    def _connect(self, path: Path) -> sqlite3.Connection:
        if not path.exists():
            raise StoreError(f"there is no store {path}")
        uri = f"{path.resolve().as_uri()}?mode=rw"
        database = sqlite3.connect(uri, uri=True, timeout=_BUSY_WAIT_S)
        try:
            (mark,) = database.execute("PRAGMA application_id").fetchone()
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if mark != int.from_bytes(self.mark):
                raise StoreError(f"{path} is empty or is not a store of `{self.command}`")
            if version > self.version:
                raise StoreError(
                    f"{path} has format {version}, and this release reads up to {self.version}; "
                    "upgrade streamauction"
                )
        except BaseException:
            database.close()
            raise
        return database

    def _create(self, path: Path) -> None:
        """The file appears whole, so an empty one is damage and never a reason to pay again."""
        if any(path.with_name(f"{path.name}-{log}").exists() for log in ("wal", "journal")):
            raise sqlite3.DatabaseError("its log is there, but the file itself is gone")
        draft = path.with_name(f".{path.name}.part")
        draft.unlink(missing_ok=True)
        draft.touch(mode=0o600)
        with closing(sqlite3.connect(draft)) as database:
            database.executescript(
                f"BEGIN; PRAGMA application_id = {int.from_bytes(self.mark)};"
                f"PRAGMA user_version = {self.version}; {self.tables} COMMIT;"
            )
        put_in_place(draft, path)

    @contextmanager
    def _locked(self, path: Path) -> Iterator[None]:
        """A lock of its own outlasts the store's commits, and dies with the process."""
        if not path.parent.is_dir():
            raise StoreError(f"there is no folder {path.parent}")
        file = path.with_name(f"{path.name}-lock")
        deadline = time.monotonic() + self.lock_wait_s
        # In short waits, as SQLite's own does not hear Ctrl-C.
        with closing(sqlite3.connect(file, timeout=0.2)) as lock:
            while not _takes(lock):
                if time.monotonic() > deadline:
                    raise StoreError(f"another `{self.command}` is using {path}")
            yield

    @contextmanager
    def _explained(self, name: Path | str) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StoreError(f"cannot use the store {name}: {error}") from None
        except sqlite3.Error as error:
            raise StoreError(
                f"{name} is damaged or is not a store of `{self.command}`: {error}"
            ) from None


def _takes(lock: sqlite3.Connection) -> bool:
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname != "SQLITE_BUSY":
            raise
        return False
    return True
