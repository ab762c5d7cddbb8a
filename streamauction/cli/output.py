"""What commands put out: files that replace nothing of value, and tables."""

import os
import re
import shutil
import stat
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryFile
from typing import BinaryIO
from uuid import uuid4

import click

from streamauction.errors import StreamAuctionError
from streamauction.printable import printable

_JOURNAL = "journal.sqlite"
# How an SQLite database starts, and its write-ahead log in either byte order.
_DATABASE_STARTS = (b"SQLite format 3\0", b"\x37\x7f\x06\x82", b"\x37\x7f\x06\x83")
_companion = re.compile(r"(.+)-(?:wal|shm|journal|lock)", re.IGNORECASE).fullmatch


def guard_output(path: Path, *inputs: Path) -> None:
    """Refuse to write over a journal, a store or an input, by whatever name or link.

    Every other path on the command line is an input. `inputs` adds those found by other means.
    """
    # By identity, as an input may be spelt just as the output is.
    named = [given for given in _paths_given() if given is not path]
    guard_name(path)
    if _is_database(path):
        raise StreamAuctionError(f"{path} is a journal, a store or another database; name another")
    owner = _owner_of(_real(path))
    for source in (*named, *inputs):
        if _is_same(path, source) or (owner and _is_same(owner, source)):
            raise StreamAuctionError(f"{path} is also an input of this command; name another")


def guard_name(path: Path) -> None:
    """Refuse the names that a journal or a store needs, even while no such file is there."""
    real = _real(path)
    for part in (real, *real.parents):
        name, owner = part.name.lower(), _owner_of(part)
        if (
            name == _JOURNAL
            or (name == "lock" and part.with_name(_JOURNAL).exists())
            or (owner and (owner.name.lower() == _JOURNAL or _is_database(owner)))
        ):
            raise StreamAuctionError(f"{part} belongs to a journal or a store; name another")


@contextmanager
def output_file(path: Path, *inputs: Path) -> Iterator[BinaryIO]:
    """A guarded file that appears whole or not at all. A pipe or a device is written directly."""
    guard_output(path, *inputs)
    if path.exists() and not path.is_file():
        with path.open("wb") as stream:
            yield stream
        return
    target = _real(path)
    draft = target.with_name(f".{uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            yield file
        draft.replace(target)
    except OSError as error:
        if error.filename == str(draft):
            error.filename = str(path)
        raise
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def spooled(stream: BinaryIO) -> Iterator[BinaryIO]:
    """A file that never makes its writer wait. A pipe gets what was written only at the end."""
    if not _is_pipe(stream):
        yield stream
        return
    with TemporaryFile() as spool:
        try:
            yield spool
        except KeyboardInterrupt:
            spool.truncate(0)
            raise
        finally:
            spool.seek(0)
            shutil.copyfileobj(spool, stream)
            stream.flush()


def _is_pipe(stream: BinaryIO) -> bool:
    with suppress(OSError):
        mode = os.fstat(stream.fileno()).st_mode
        return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)
    return False


def _paths_given() -> list[Path]:
    values = click.get_current_context().params.values()
    flat = (each for value in values for each in (value if isinstance(value, tuple) else [value]))
    return [each for each in flat if isinstance(each, Path)]


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))  # Unlike `resolve`, it bears a loop of links.


def _owner_of(path: Path) -> Path | None:
    """The database whose log or lock would have this name."""
    match = _companion(path.name)
    return path.with_name(match[1]) if match else None


def _is_database(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(16).startswith(_DATABASE_STARTS)


def _is_same(output: Path, source: Path) -> bool:
    if not output.exists():
        return _real(output) == _real(source)
    with suppress(OSError, ValueError):
        found = os.fstat(sys.stdin.fileno()) if str(source) == "-" else source.stat()
        return output.is_file() and os.path.samestat(output.stat(), found)
    return False


def echo_table(rows: Sequence[Sequence[object]], text_columns: int = 1) -> None:
    """The first columns are text and stand to the left. The others are figures."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        click.echo("  ".join(padded).rstrip())
