"""`gateway.sqlite`: its format, and the group commits of a gateway that is serving."""

import asyncio
import sqlite3
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import structlog

from streamauction.backoff import Backoff
from streamauction.errors import RefusedError
from streamauction.messages.moments import now_ms
from streamauction.stores import StoreFormat

Result = TypeVar("Result")
Database = sqlite3.Connection

GATEWAY_FILE = "gateway.sqlite"
GATEWAY_STORE = StoreFormat(
    command="gateway",
    mark=b"SAgw",
    version=1,
    tables="""
        CREATE TABLE facts (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
        INSERT INTO facts VALUES ('salt', randomblob(16));
        -- The hashes of name and own_id outlast an erasure, so that nobody is enrolled again.
        CREATE TABLE people (
            id INTEGER PRIMARY KEY, user TEXT NOT NULL UNIQUE, token_hash BLOB UNIQUE,
            name TEXT, own_id TEXT, holder TEXT, iban TEXT, bic TEXT, address TEXT,
            name_hash BLOB NOT NULL, id_hash BLOB,
            ask TEXT NOT NULL DEFAULT '0', enrolled_ms INTEGER NOT NULL, erased_ms INTEGER
        );
        CREATE TABLE keys (
            id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, token_hash BLOB UNIQUE
        );
        CREATE TABLE key_users (user TEXT PRIMARY KEY, key INTEGER NOT NULL) WITHOUT ROWID;
        -- Only those with `readings`.
        CREATE TABLE campaigns (
            id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, announcement BLOB NOT NULL
        );
        CREATE TABLE clocks (
            campaign INTEGER PRIMARY KEY, heard_ms INTEGER NOT NULL, outages TEXT NOT NULL,
            forgotten_ms INTEGER NOT NULL
        );
        -- The recent ones. `trip` is 0 for the rest of a visit that has been offered.
        CREATE TABLE readings (
            campaign INTEGER, person INTEGER, time_ms INTEGER, lat REAL NOT NULL,
            lon REAL NOT NULL, value REAL, accuracy REAL, cell TEXT NOT NULL,
            received_ms INTEGER NOT NULL, refusal TEXT, trip INTEGER,
            PRIMARY KEY (campaign, person, time_ms)
        ) WITHOUT ROWID;
        CREATE TABLE fingerprints (fingerprint INTEGER PRIMARY KEY, mark INTEGER NOT NULL);
        CREATE TABLE trips (
            id INTEGER PRIMARY KEY AUTOINCREMENT, person INTEGER NOT NULL,
            campaign INTEGER NOT NULL, kind TEXT NOT NULL, user TEXT NOT NULL, offer TEXT,
            bid TEXT NOT NULL, cells TEXT NOT NULL, digest BLOB, currency TEXT NOT NULL,
            made_ms INTEGER NOT NULL, state TEXT NOT NULL, answer BLOB, award TEXT,
            awarded_ms INTEGER, deliver_by_ms INTEGER, delivered TEXT, payment TEXT, cause TEXT,
            ended_ms INTEGER
        );
        CREATE INDEX trips_in_order ON trips (person, made_ms);
        CREATE UNIQUE INDEX trips_by_offer ON trips (person, campaign, coalesce(offer, ''));
        CREATE INDEX unfinished_trips ON trips (person) WHERE ended_ms IS NULL;
        CREATE TABLE bought (
            campaign INTEGER NOT NULL, trip INTEGER, cell TEXT NOT NULL, time_ms INTEGER NOT NULL,
            lat REAL, lon REAL, value REAL, accuracy REAL
        );
        CREATE TABLE earnings (
            person INTEGER, currency TEXT, amount TEXT NOT NULL, PRIMARY KEY (person, currency)
        ) WITHOUT ROWID;
        -- Why a person earned nothing, by UTC day. Campaign 0 stands for none.
        CREATE TABLE notices (
            person INTEGER, day INTEGER, campaign INTEGER, code TEXT, message TEXT NOT NULL,
            readings INTEGER NOT NULL, last_ms INTEGER NOT NULL,
            PRIMARY KEY (person, day, campaign, code)
        ) WITHOUT ROWID;
    """,
    pragmas=(
        "journal_mode = WAL",
        "synchronous = FULL",
        "secure_delete = ON",
        "journal_size_limit = 16777216",
    ),
    lock_wait_s=3.0,
)

_JOBS_MAX = 10_000
_GROUP_S = 0.02
_LOCK_WAIT_S = 20.0

log = structlog.get_logger()


def opened(data: Path, create: bool = False) -> AbstractContextManager[Database]:
    """For a command, whether or not a gateway is serving."""
    if create:
        data.mkdir(parents=True, exist_ok=True)
    return GATEWAY_STORE.sharing(data / GATEWAY_FILE, create)


@contextmanager
def transaction(db: Database) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield


def fact(db: Database, name: str) -> Any:
    row = db.execute("SELECT value FROM facts WHERE name = ?", (name,)).fetchone()
    return row[0] if row else None


def set_fact(db: Database, name: str, value: str | int) -> None:
    db.execute("REPLACE INTO facts VALUES (?, ?)", (name, value))


class UnavailableError(RefusedError):
    """Something that the request needs is away. The same request may work later."""

    def __init__(self, cause: str) -> None:
        super().__init__("busy", f"{cause}; it is safe to send it again")


async def until_available(attempt: Callable[[], Awaitable[Result]]) -> Result:
    backoff = Backoff(0.2, 5.0)
    while True:
        with suppress(UnavailableError):
            return await attempt()
        await backoff.wait()


class Store:
    """Jobs that come while one commit is being synced share the next.

    They run on the event loop and only the sync is in a thread, as SQLite gives up the interpreter
    at every row. A job must change nothing but the database, for its commit may fail.
    """

    def __init__(self, writer: Database, reader: Database, syncing: ThreadPoolExecutor) -> None:
        self.reader = reader
        """Sees what has been committed."""
        self.is_failing = False
        self.must_empty_log = False
        """Set after a deletion, as the write-ahead log keeps older copies of pages."""
        self._db = writer
        self._syncing = syncing
        self._jobs: deque[tuple[Callable[[Database], Any], asyncio.Future[Any]]] = deque()
        self._stirred = asyncio.Event()
        writer.execute("PRAGMA busy_timeout = 0")
        writer.execute("PRAGMA temp_store = MEMORY")

    @classmethod
    @contextmanager
    def serving(cls, data: Path) -> Iterator["Store"]:
        data.mkdir(parents=True, exist_ok=True)
        with (
            GATEWAY_STORE.writing(data / GATEWAY_FILE) as writer,
            opened(data) as reader,
            ThreadPoolExecutor(1) as syncing,
        ):
            writer.isolation_level = None
            yield cls(writer, reader, syncing)

    async def write(self, job: Callable[[Database], Result]) -> Result:
        """Returns once the job's changes are on disk. If it raises, none of them is made."""
        if len(self._jobs) >= _JOBS_MAX:
            raise UnavailableError("the gateway is overloaded")
        done: asyncio.Future[Result] = asyncio.get_running_loop().create_future()
        self._jobs.append((job, done))
        self._stirred.set()
        return await done

    async def insist(self, job: Callable[[Database], Result]) -> Result:
        return await until_available(partial(self.write, job))

    async def run(self) -> None:
        while True:
            if not self._jobs:
                self._stirred.clear()
                await self._stirred.wait()
            outcomes: list[tuple[asyncio.Future[Any], Any]] = []
            try:
                await self._begin()
                self._run_jobs(outcomes)
                await asyncio.get_running_loop().run_in_executor(self._syncing, self._commit)
            except sqlite3.OperationalError as error:
                if not self.is_failing:
                    log.error("cannot write the store", cause=str(error))
                self.is_failing = True
                self._db.rollback()
                waiting = [done for done, _ in outcomes] + [done for _, done in self._jobs]
                self._jobs.clear()
                cause = f"the gateway cannot write its store ({error})"
                outcomes = [(done, UnavailableError(cause)) for done in waiting]
            for done, outcome in outcomes:
                if done.cancelled():
                    continue
                if isinstance(outcome, Exception):
                    done.set_exception(outcome)
                else:
                    done.set_result(outcome)

    async def check(self) -> None:
        """Raises unless it can write. After a failure, only a write that changes a page tells."""
        if self.is_failing:
            await self.write(lambda db: set_fact(db, "checked_ms", now_ms()))
            self.is_failing = False

    async def _begin(self) -> None:
        """A command may hold the lock, as while it erases somebody."""
        backoff, deadline = Backoff(0.002, 0.1), time.monotonic() + _LOCK_WAIT_S
        while True:
            try:
                self._db.execute("BEGIN IMMEDIATE")
                return
            except sqlite3.OperationalError as error:
                if "BUSY" not in error.sqlite_errorname or time.monotonic() > deadline:
                    raise
            await backoff.wait()

    def _commit(self) -> None:
        self._db.commit()
        if self.must_empty_log:
            self.must_empty_log = False
            with suppress(sqlite3.OperationalError):  # The commit stands all the same.
                self._db.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchall()

    def _run_jobs(self, outcomes: list[tuple[asyncio.Future[Any], Any]]) -> None:
        db, deadline = self._db, time.monotonic() + _GROUP_S
        while self._jobs and time.monotonic() < deadline:
            job, done = self._jobs[0]
            db.execute("SAVEPOINT job")
            try:
                outcome = job(db)
            except sqlite3.OperationalError:
                raise
            except Exception as error:
                db.execute("ROLLBACK TO job")
                outcome = error
            db.execute("RELEASE job")
            self._jobs.popleft()
            outcomes.append((done, outcome))
