"""A backup: a folder with checked copies of the journal and of the stores beside it."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from streamauction.errors import StreamAuctionError
from streamauction.gateway.store import GATEWAY_FILE
from streamauction.journal.schema import DATABASE_ERRORS, FILE_NAME, put_in_place
from streamauction.journal.store import Journal
from streamauction.paying.payout.run_files import check_contents
from streamauction.paying.payout.runs import PAYOUT_STORE
from streamauction.paying.webhooks.post_queue import FORWARD_STORE

_MARK = slice(68, 72)
_OURS, _JOURNALS_MARK = b"SA", b"SAuc"
_BUSY_WAIT_S = 60.0


class DamageError(StreamAuctionError):
    """A store fails its checks."""


def back_up(
    folder: Path,
    stores: Iterable[Path],
    open_journal: Callable[[], Journal],
    warn: Callable[[str], None],
) -> list[Path]:
    """Returns the files. None appears before all have passed their checks."""
    by_name = stores_by_name(stores)
    if any(folder.glob(f"{FILE_NAME}*")):
        raise StreamAuctionError(f"{folder} already holds a journal; name a new folder")
    for name, store in by_name.items():
        if mark_of(store) is None:
            raise StreamAuctionError(f"{store} is no store of `payout`, `forward` or `gateway`")
        if (folder / name).exists():
            raise StreamAuctionError(f"{folder} already holds {name}; name a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder, prefix=".backup-") as hidden:
        drafts = Path(hidden)
        # The stores go first, so that none knows of a decision that the journal's copy lacks.
        for name, store in by_name.items():
            copy_store(store, drafts / name)
        with closing(open_journal()) as journal:
            copy_journal(journal, drafts, warn)
        for name in (*by_name, FILE_NAME):
            put_in_place(drafts / name, folder / name)
    return [folder / name for name in (FILE_NAME, *by_name)]


def stores_by_name(stores: Iterable[Path]) -> dict[str, Path]:
    by_name: dict[str, Path] = {}
    for store in stores:
        if (other := by_name.setdefault(store.name, store)).resolve() != store.resolve():
            raise StreamAuctionError(
                f"{other} and {store} have the same name; back one of them up to another folder"
            )
    return by_name


def stores_in(folder: Path) -> list[Path]:
    """The gateway's is known by its name too, so that a damaged one is not passed over."""
    files = sorted(folder.glob("[!.]*")) if folder.is_dir() else []
    return [file for file in files if file.name == GATEWAY_FILE or mark_of(file)]


def mark_of(path: Path) -> bytes | None:
    """What tells one kind of store from another. None for any other file, and for a journal."""
    # Closing a lock's file would end the lock that this process has on it.
    if not path.is_file() or path.name.endswith("lock") or not os.access(path, os.R_OK):
        return None
    with path.open("rb") as file:
        header = file.read(_MARK.stop)
    is_store = header.startswith(b"SQLite format 3") and header[_MARK].startswith(_OURS)
    return header[_MARK] if is_store and header[_MARK] != _JOURNALS_MARK else None


def copy_journal(journal: Journal, folder: Path, warn: Callable[[str], None]) -> None:
    """Into an empty folder. Raises unless every page and event of the copy is sound."""
    with _explained(journal.name), _copied(journal.database, folder / FILE_NAME) as copy:
        with closing(Journal.read_only(folder)) as written:
            written.name = journal.name
            spoilt = written.check_records()
        for campaign in spoilt:
            warn(
                f"the snapshot of {campaign!r} is damaged. The copy does without, and loses nothing"
            )
            copy.execute("DELETE FROM snapshots WHERE campaign = ?", [campaign])


def copy_store(store: Path, target: Path) -> None:
    """Raises `DamageError` unless the copy is sound."""
    if (mark := mark_of(store)) is None:
        raise DamageError(f"{store} is missing, damaged or no store")
    with _explained(str(store)), ExitStack() as stack:
        uri = f"{store.resolve().as_uri()}?mode=rw"  # It may have a crash to recover from.
        source = stack.enter_context(closing(sqlite3.connect(uri, _BUSY_WAIT_S, uri=True)))
        copy = stack.enter_context(_copied(source, target))
        for kind in (PAYOUT_STORE, FORWARD_STORE):
            if mark == kind.mark:
                kind.check_rows(copy)
        if mark == PAYOUT_STORE.mark:
            check_contents(copy)


@contextmanager
def _copied(source: sqlite3.Connection, target: Path) -> Iterator[sqlite3.Connection]:
    target.touch(mode=0o600, exist_ok=False)
    with closing(sqlite3.connect(target, isolation_level=None)) as copy:
        source.backup(copy)
        # With a write-ahead log, it could not be read in a folder that cannot be written.
        copy.execute("PRAGMA journal_mode = DELETE")
        (verdict,) = copy.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(" ".join(verdict.split()))
        yield copy


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise StreamAuctionError(f"cannot copy {name}: {error}") from None
    except DATABASE_ERRORS as error:
        raise DamageError(f"{name} is damaged: {error}") from None
