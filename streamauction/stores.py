"""The SQLite file in which `payout`, `forward` or `gateway` remembers what it has done."""

import sqlite3
import time
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from streamauction.errors import StreamAuctionError
from streamauction.journal.schema import DATABASE_ERRORS, check_structure, put_in_place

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
    """Those of format 1. A new store goes through the migrations as an old one does."""
    pragmas: tuple[str, ...]
    lock_wait_s: float
    migrations: tuple[str, ...] = ()
    """The statements that lead to each later format."""

    @contextmanager
    def writing(self, path: Path, create: bool = True) -> Iterator[sqlite3.Connection]:
        """The store, for this process alone. What is not committed at the end is undone.

        That holds for a migration too, so a command that is refused leaves the format as it was.
        """
        real = path.resolve()
        with self._explained(path), ExitStack() as stack:
            if real.exists() or not create:
                self._connect(path).close()  # Leave no lock beside a file that is not ours.
            stack.enter_context(locked(real, f"`{self.command}`", self.lock_wait_s))
            if not real.exists():
                self._create(real)
            database = stack.enter_context(closing(self._connect(path)))
            for pragma in self.pragmas:
                database.execute(f"PRAGMA {pragma}")
            check_structure(database)
            self._migrate(database)
            yield database

    @contextmanager
    def sharing(self, path: Path, create: bool = False) -> Iterator[sqlite3.Connection]:
        """The store, beside the process that is `writing`. The caller begins each transaction."""
        if create and not path.exists():
            try:
                with self.writing(path):
                    pass
            except StoreError:
                if not path.exists():  # Otherwise that process has just made it.
                    raise
        with self._explained(path), closing(self._connect(path)) as database:
            database.isolation_level = None
            for pragma in self.pragmas:
                database.execute(f"PRAGMA {pragma}")
            yield database

    @contextmanager
    def reading(self, path: Path) -> Iterator[sqlite3.Connection]:
        """One view of the store. An older format is left as it is."""
        with self._explained(path), closing(self._connect(path)) as database:
            if _version_of(database) == self.version:
                database.execute("BEGIN")
                yield database
            else:
                with self.copy(path) as copy:
                    yield copy

    @contextmanager
    def copy(self, path: Path) -> Iterator[sqlite3.Connection]:
        """The store as it is now, or an empty one, to try things on. It holds up no writer."""
        with self._explained(path), closing(sqlite3.connect("")) as copy:
            if path.exists():
                with closing(self._connect(path)) as database:
                    database.backup(copy)
                check_structure(copy)
                self._migrate(copy)
            else:
                copy.executescript(self._all_tables)
            yield copy

    def check_rows(self, database: sqlite3.Connection) -> None:
        """SQLite's own checks pass a changed byte in a column's name, or in text."""
        if (version := _version_of(database)) > self.version:
            return
        with closing(sqlite3.connect("")) as sound:
            sound.executescript(self.tables + "".join(self.migrations[: version - 1]))
            query = (
                "SELECT t.name, group_concat(c.name) FROM sqlite_schema t, "
                "pragma_table_info(t.name) c WHERE t.type = 'table' GROUP BY t.name"
            )
            for table, columns in sound.execute(query):
                try:
                    deque(database.execute(f"SELECT {columns} FROM {table}"), maxlen=0)
                except sqlite3.OperationalError as error:
                    if getattr(error, "sqlite_errorname", "SQLITE_ERROR") != "SQLITE_ERROR":
                        raise  # The disk's fault, and not the store's.
                    raise sqlite3.DatabaseError(f"its table {table} cannot be read") from error

    @property
    def _all_tables(self) -> str:
        return "".join((self.tables, *self.migrations))

    def _migrate(self, database: sqlite3.Connection) -> None:
        """Uncommitted."""
        if due := "".join(self.migrations[_version_of(database) - 1 :]):
            database.executescript(f"BEGIN IMMEDIATE; {due} PRAGMA user_version = {self.version};")

    def _connect(self, path: Path) -> sqlite3.Connection:
        if not path.exists():
            raise StoreError(f"there is no store {path}")
        uri = f"{path.resolve().as_uri()}?mode=rw"
        database = sqlite3.connect(uri, uri=True, timeout=_BUSY_WAIT_S, check_same_thread=False)
        try:
            (mark,) = database.execute("PRAGMA application_id").fetchone()
            if mark != int.from_bytes(self.mark):
                raise StoreError(f"{path} is empty or is not a store of `{self.command}`")
            if (version := _version_of(database)) > self.version:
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
                f"PRAGMA user_version = {self.version}; {self._all_tables} COMMIT;"
            )
        put_in_place(draft, path)

    @contextmanager
    def _explained(self, name: Path | str) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise StoreError(f"cannot use the store {name}: {error}") from None
        except DATABASE_ERRORS as error:
            raise StoreError(
                f"{name} is damaged or is not a store of `{self.command}`: {error}"
            ) from None


@contextmanager
def locked(path: Path, user: str, wait_s: float) -> Iterator[None]:
    """A lock of its own outlasts the store's commits, and dies with the process."""
    if not path.parent.is_dir():
        raise StoreError(f"there is no folder {path.parent}")
    file = Path(f"{path.resolve()}-lock")
    deadline = time.monotonic() + wait_s
    # In short waits, as SQLite's own does not hear Ctrl-C.
    with closing(sqlite3.connect(file, timeout=0.2)) as lock:
        while not _takes(lock):
            if time.monotonic() > deadline:
                raise StoreError(f"another {user} is using {path}")
        yield


def _version_of(database: sqlite3.Connection) -> int:
    return int(database.execute("PRAGMA user_version").fetchone()[0])


def _takes(lock: sqlite3.Connection) -> bool:
    try:
        lock.executescript("PRAGMA journal_mode = OFF; BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorname != "SQLITE_BUSY":
            raise
        return False
    return True
