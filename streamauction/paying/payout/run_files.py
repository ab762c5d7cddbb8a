"""A run's file: kept in the store, and put on disk so that a crash leaves no doubt.

An empty, hidden draft is made beside the file, and its name is committed with the run. It is then
filled and renamed. So while the draft is there, nobody can have seen the file.
"""

import hashlib
import os
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO
from uuid import uuid4

from streamauction.errors import StreamAuctionError
from streamauction.journal.schema import put_in_place
from streamauction.messages.moments import from_ms, to_ms
from streamauction.paying.payout.formats import EMPTY_FILES, WRITERS
from streamauction.paying.payout.payees import Payees
from streamauction.paying.payout.runs import totals_of
from streamauction.paying.payout.sepa import Order
from streamauction.printable import counted

_PART_BYTES = 1 << 18
_EXAMPLES = 5
_WITHOUT_PAYMENTS = {hashlib.sha256(content).hexdigest() for content in (b"", *EMPTY_FILES)}

Write = Callable[[BinaryIO], None]


@dataclass(frozen=True)
class PayoutRun:
    number: int
    made_ms: int
    format: str
    sha256: str
    file: Path | None
    draft: Path | None
    """Set until the file is known to have appeared."""
    cancelled_ms: int | None = None
    erased_ms: int | None = None
    """When the store's copy of its file went, with a payee's bank details."""

    @property
    def state(self) -> str:
        return "cancelled" if self.cancelled_ms else "interrupted" if self.draft else "written"

    def is_in(self, path: Path | None) -> bool:
        return path is not None and _sha256_of(path) == self.sha256


def runs_in(database: sqlite3.Connection) -> list[PayoutRun]:
    return [
        PayoutRun(number, made_ms, style, sha256, _path(file), _path(draft), *ends)
        for number, made_ms, style, sha256, file, draft, *ends in database.execute(
            "SELECT * FROM runs ORDER BY number"
        )
    ]


def run_numbered(database: sqlite3.Connection, number: int) -> PayoutRun:
    for run in runs_in(database):
        if run.number == number:
            return run
    raise StreamAuctionError(f"the store has no run {number}; --list shows its runs")


def start_of_file(database: sqlite3.Connection, run: PayoutRun) -> bytes:
    query = "SELECT bytes FROM contents WHERE run = ? AND part = 0"
    return b"".join(content for (content,) in database.execute(query, [run.number]))


def _keep(
    database: sqlite3.Connection, number: int, made_ms: int, style: str, write: Write
) -> PayoutRun:
    """Store a new run with its file's bytes, uncommitted."""
    digest = hashlib.sha256()
    with TemporaryFile() as file:
        write(file)
        file.seek(0)
        for part, content in enumerate(iter(partial(file.read, _PART_BYTES), b"")):
            digest.update(content)
            database.execute("INSERT INTO contents VALUES (?,?,?)", [number, part, content])
    row = number, made_ms, style, digest.hexdigest()
    database.execute("INSERT INTO runs VALUES (?,?,?,?,NULL,NULL,NULL,NULL)", row)
    return PayoutRun(*row, None, None)


def _hand_out(database: sqlite3.Connection, run: PayoutRun, out: Path) -> None:
    """Commit a run whose file has not appeared yet, and make it appear."""
    out = out.resolve()
    draft = _new_draft(out)
    paths = os.fsencode(out), os.fsencode(draft)
    database.execute("UPDATE runs SET file = ?, draft = ? WHERE number = ?", [*paths, run.number])
    database.commit()
    if run.draft:
        run.draft.unlink(missing_ok=True)
    _fill(draft, partial(_copy, database, run.number, run.sha256))
    check_free(database, out, run)  # A command with another store may have taken the name.
    put_in_place(draft, out)
    _note_written(database, run)


def _note_written(database: sqlite3.Connection, run: PayoutRun) -> None:
    database.execute("UPDATE runs SET draft = NULL WHERE number = ?", [run.number])
    database.commit()


def _copy(database: sqlite3.Connection, number: int, sha256: str, out: BinaryIO) -> None:
    digest = hashlib.sha256()
    query = "SELECT bytes FROM contents WHERE run = ? ORDER BY part"
    for (content,) in database.execute(query, [number]):
        digest.update(content)
        out.write(content)
    if digest.hexdigest() != sha256:
        raise sqlite3.DatabaseError(f"run {number} fails its checksum")


def check_contents(database: sqlite3.Connection) -> None:
    """Raises if the copy of a run's file has changed. The store may be of any format."""
    query = "SELECT number, sha256 FROM runs WHERE number IN (SELECT run FROM contents)"
    with Path(os.devnull).open("wb") as nowhere:
        for number, sha256 in database.execute(query):
            _copy(database, number, sha256, nowhere)


def _write_whole(database: sqlite3.Connection, out: Path, write: Write) -> None:
    """For a file that records nothing. It may replace only its own like."""
    draft = _new_draft(out.resolve())
    try:
        _fill(draft, write)
        if _sha256_of(draft) != _sha256_of(out):
            check_free(database, out)
        put_in_place(draft, out.resolve())
    finally:
        draft.unlink(missing_ok=True)


def check_free(database: sqlite3.Connection, out: Path, but: PayoutRun | None = None) -> None:
    """Whatever a file holds, it may be a run that has not been sent yet."""
    if not out.exists():
        return
    if not out.is_file():
        raise StreamAuctionError(f"{out} is not a regular file; a run needs one")
    found = _sha256_of(out)
    if found in _WITHOUT_PAYMENTS or (but and found == but.sha256):
        return
    earlier = [run.number for run in runs_in(database) if run.sha256 == found]
    holds = f"holds run {earlier[0]}" if earlier else "exists"
    raise StreamAuctionError(f"{out} already {holds}; give each run a file of its own")


def _new_draft(out: Path) -> Path:
    draft = out.with_name(f".payout-{uuid4().hex}.part")
    try:
        draft.touch(mode=0o600)
    except OSError as error:
        raise StreamAuctionError(f"cannot write {out}: {error.strerror}") from None
    return draft


def _fill(draft: Path, write: Write) -> None:
    with draft.open("wb") as file:
        write(file)
        file.flush()
        os.fsync(file.fileno())


def _sha256_of(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _path(stored: bytes | None) -> Path | None:
    return None if stored is None else Path(os.fsdecode(stored))


@dataclass(frozen=True)
class Payout:
    """One command's output. Each method returns what to tell the operator."""

    database: sqlite3.Connection
    out: Path
    format: str
    warn: Callable[[str], None]

    def finish_interrupted(self) -> str | None:
        """If a crash kept a run from its file, this command's file is that run's."""
        run = next((run for run in runs_in(self.database) if run.draft), None)
        if run is None or run.draft is None:
            return None
        if run.is_in(run.file) and not run.draft.exists():
            _note_written(self.database, run)
            if not run.is_in(self.out):
                self.warn(f"an interrupted command left run {run.number} in {run.file}; send it")
                return None
        elif not run.draft.exists():
            raise StreamAuctionError(
                f"run {run.number} was interrupted, and {run.file} may have appeared and been "
                f"moved since. Write it with --run {run.number}, and send it unless it was sent"
            )
        elif run.format != self.format:
            raise _unfinished(run)
        else:
            check_free(self.database, self.out, run)
            _hand_out(self.database, run, self.out)
        self.warn(f"run {run.number} was interrupted, so this finishes it and makes no new run")
        return self._describe(run.number)

    def record(self, number: int, order: Order | None, payees: Payees | None) -> str:
        """Commit what was allotted to the run, and write its file."""
        made = datetime.now(UTC)
        write = self._table(number)
        if order and payees:
            write = partial(order.write, self.database, number, made, payees.address_of)
        if not totals_of(self.database, number).count:
            self.database.commit()
            if order:
                return "Nothing is to be paid, so there is no run and no file."
            _write_whole(self.database, self.out, write)
            return f"Nothing is to be paid, so there is no run, and {self.out} lists no payment."
        run = _keep(self.database, number, to_ms(made), self.format, write)
        _hand_out(self.database, run, self.out)
        return self._describe(number)

    def write_again(self, run: PayoutRun) -> str:
        """Byte for byte in its own format, except that a table marks what was returned."""
        self._check_writable(run)
        returned = totals_of(self.database, run.number, only_returned=True)
        if run.draft:
            check_free(self.database, self.out, run)
            _hand_out(self.database, run, self.out)
        elif self.format in WRITERS and (self.format != run.format or returned.count):
            _write_whole(self.database, self.out, self._table(run.number))
        else:
            _write_whole(
                self.database, self.out, partial(_copy, self.database, run.number, run.sha256)
            )
        if run.cancelled_ms:
            self.warn(f"run {run.number} was cancelled, so this is a record and not to be paid")
            return self._describe(run.number)
        if not run.draft:
            self.warn(f"run {run.number} was written before, to {run.file}; send it only once")
        if returned.count:
            query = "SELECT user FROM payments WHERE run = ? AND returned LIMIT ?"
            users = [repr(u) for (u,) in self.database.execute(query, [run.number, _EXAMPLES])]
            self.warn(
                f"{returned} of it was returned, and goes into a later run: what went to "
                + ", ".join(users + ["others"] * (returned.count > _EXAMPLES))
            )
        return self._describe(run.number)

    def _check_writable(self, run: PayoutRun) -> None:
        tables = " or ".join(f".{name}" for name in WRITERS if name != run.format)
        if self.format not in (run.format, *WRITERS):
            raise StreamAuctionError(f"run {run.number} was not made as a bank file")
        if run.draft and self.format != run.format:
            raise _unfinished(run)
        if run.erased_ms and self.format == run.format:
            raise StreamAuctionError(
                f"the file of run {run.number} cannot be written again: it held the bank details "
                f"of a payee who was erased on {from_ms(run.erased_ms):%Y-%m-%d}. Its amounts can "
                f"be written to a {tables} file"
            )
        if run.cancelled_ms and self.format not in WRITERS:
            raise StreamAuctionError(
                f"run {run.number} was cancelled, so its bank file would pay twice. Make a new "
                f"run, or write this one to a {tables} file"
            )

    def _table(self, number: int) -> Write:
        return lambda out: WRITERS[self.format](self.database, number, out)

    def _describe(self, number: int) -> str:
        totals = totals_of(self.database, number)
        return f"Run {number} is in {self.out}: {counted(totals.count, 'payment')}, {totals}."


def _unfinished(run: PayoutRun) -> StreamAuctionError:
    return StreamAuctionError(
        f"run {run.number} was interrupted. Write it first in its own format: "
        f"--run {run.number} --out FILE.{run.format}"
    )
