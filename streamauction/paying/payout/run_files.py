"""A run's file: kept in the store, and put on disk so that a crash leaves no doubt.

An empty, hidden draft is made beside the file, and its name is committed with the run. It is then
filled and renamed. So while the draft is there, nobody can have seen the file.
"""

import hashlib
import os
import sqlite3
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO
from uuid import uuid4

from streamauction.errors import StreamAuctionError
from streamauction.journal.schema import put_in_place
from streamauction.paying.payout.formats import WRITERS

_PART_BYTES = 1 << 18

Write = Callable[[BinaryIO], None]


@dataclass(frozen=True)
class Run:
    number: int
    made_ms: int
    format: str
    sha256: str
    file: Path | None
    draft: Path | None
    """Set until the file is known to have appeared."""

    def is_in(self, path: Path | None) -> bool:
        return path is not None and _sha256_of(path) == self.sha256


def runs_in(database: sqlite3.Connection) -> list[Run]:
    return [
        Run(number, made_ms, style, sha256, _path(file), _path(draft))
        for number, made_ms, style, sha256, file, draft in database.execute(
            "SELECT number, made_ms, format, sha256, file, draft FROM runs ORDER BY number"
        )
    ]


def keep(database: sqlite3.Connection, number: int, made_ms: int, style: str, write: Write) -> Run:
    """Store a new run with its file's bytes, uncommitted."""
    digest = hashlib.sha256()
    with TemporaryFile() as file:
        write(file)
        file.seek(0)
        for part, content in enumerate(iter(partial(file.read, _PART_BYTES), b"")):
            digest.update(content)
            database.execute("INSERT INTO contents VALUES (?,?,?)", [number, part, content])
    row = number, made_ms, style, digest.hexdigest()
    database.execute("INSERT INTO runs VALUES (?,?,?,?,NULL,NULL)", row)
    return Run(*row, None, None)


def hand_out(database: sqlite3.Connection, run: Run, out: Path) -> None:
    """Commit a run whose file has not appeared yet, and make it appear."""
    out = out.resolve()
    draft = _new_draft(out)
    paths = os.fsencode(out), os.fsencode(draft)
    database.execute("UPDATE runs SET file = ?, draft = ? WHERE number = ?", [*paths, run.number])
    database.commit()
    if run.draft:
        run.draft.unlink(missing_ok=True)
    _fill(draft, partial(copy, database, run))
    check_free(database, out, run)  # A command with another store may have taken the name.
    put_in_place(draft, out)
    note_written(database, run)


def note_written(database: sqlite3.Connection, run: Run) -> None:
    database.execute("UPDATE runs SET draft = NULL WHERE number = ?", [run.number])
    database.commit()


def copy(database: sqlite3.Connection, run: Run, out: BinaryIO) -> None:
    digest = hashlib.sha256()
    query = "SELECT bytes FROM contents WHERE run = ? ORDER BY part"
    for (content,) in database.execute(query, [run.number]):
        digest.update(content)
        out.write(content)
    if digest.hexdigest() != run.sha256:
        raise sqlite3.DatabaseError(f"run {run.number} fails its checksum")


def write_whole(database: sqlite3.Connection, out: Path, write: Write) -> None:
    """For a file that records nothing. It may replace only its own like."""
    draft = _new_draft(out.resolve())
    try:
        _fill(draft, write)
        if _sha256_of(draft) != _sha256_of(out):
            check_free(database, out)
        put_in_place(draft, out.resolve())
    finally:
        draft.unlink(missing_ok=True)


def check_free(database: sqlite3.Connection, out: Path, but: Run | None = None) -> None:
    """Whatever a file holds, it may be a run that has not been sent yet."""
    if not out.exists():
        return
    if not out.is_file():
        raise StreamAuctionError(f"{out} is not a regular file; a run needs one")
    found = _sha256_of(out)
    if found in _without_payments() or (but and found == but.sha256):
        return
    earlier = [run.number for run in runs_in(database) if run.sha256 == found]
    holds = f"holds run {earlier[0]}" if earlier else "exists"
    raise StreamAuctionError(f"{out} already {holds}; give each run a file of its own")


def _without_payments() -> set[str]:
    files = [BytesIO()]
    for write in WRITERS.values():
        files.append(BytesIO())
        write([], files[-1])
    return {hashlib.sha256(file.getvalue()).hexdigest() for file in files}


def _new_draft(out: Path) -> Path:
    draft = out.with_name(f".payout-{uuid4().hex}.part")
    try:
        draft.touch()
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
