"""A journal of format 1 is read as it is, and is migrated whole or not at all."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from msgspec.structs import replace

from streamauction import StreamAuctionError
from streamauction.auction.bids import BidKey
from streamauction.auction.events import Closed
from streamauction.journal.codec import FORMAT_VERSION
from streamauction.journal.store import Journal
from tests.support.commands import invoke
from tests.support.shared import ROOT

# A small cache makes SQLite write to the disk long before it commits.
DIE_AT_EACH_STEP = """
import os, shutil, signal, sys
from pathlib import Path
from streamauction.journal import schema

connect, source = schema._connect, Path(sys.argv[1])
for last in range(1, 1000):
    folder = shutil.copytree(source, source.with_name(f"killed-{last}"))
    if child := os.fork():
        if not os.waitpid(child, 0)[1]:
            sys.exit()
        continue
    steps = []

    def step(statement):
        if steps or "BEGIN" in statement:
            steps.append(statement)
        if len(steps) == last:
            os.kill(os.getpid(), signal.SIGKILL)

    def watched(*arguments):
        database = connect(*arguments)
        database.execute("PRAGMA cache_spill = 2")
        database.set_trace_callback(step)
        return database

    schema._connect = watched
    schema._MIGRATIONS[1] = "PRAGMA cache_size = 2;" + schema._MIGRATIONS[1]
    schema.connect_durable(folder / schema.FILE_NAME)
    os._exit(0)
"""


@pytest.fixture
def old(tmp_path):
    (folder := tmp_path / "old").mkdir()
    shutil.copy(ROOT / "tests/fixtures/sqlite-1/journal.sqlite", folder)
    return folder


def contents(opening, folder):
    with closing(opening(folder)) as journal:
        events = {name: list(journal.events(name)) for name in journal.campaigns()}
        return events, list(journal.rows("SELECT * FROM outbox"))


def version(folder):
    with closing(sqlite3.connect(folder / "journal.sqlite")) as database:
        return database.execute("PRAGMA user_version").fetchone()[0]


def test_a_migration_that_is_killed_at_any_step_loses_nothing(old):
    before = contents(Journal.read_only, old)
    subprocess.run([sys.executable, "-c", DIE_AT_EACH_STEP, old], check=True, cwd=ROOT)
    killed = sorted(old.parent.glob("killed-*"))
    logs = {folder: (folder / "journal.sqlite-wal").stat().st_size for folder in killed}
    assert all(contents(Journal.read_only, folder) == before for folder in killed)
    versions = [version(folder) for folder in killed]
    assert versions.count(1) >= 10 and FORMAT_VERSION in versions
    assert any(logs[folder] for folder in killed if version(folder) == 1), "none was half written"
    for folder in killed:
        assert contents(Journal.durable, folder) == before
        assert version(folder) == FORMAT_VERSION


def test_the_books_leave_an_old_file_as_it_is_and_say_the_same_once_it_is_migrated(old, tmp_path):
    user = contents(Journal.read_only, old)[0]["halves"][1].bid.user

    def books():
        commands = [
            ["ledger"],
            ["ledger", "deciding", "--format", "trace"],
            ["explain", "halves", user],
            ["verify"],
        ]
        return [invoke(*command, "--data", old).stdout for command in commands]

    untouched, said = (old / "journal.sqlite").read_bytes(), books()
    invoke("backup", tmp_path / "copy", "--data", old)
    invoke("payout", "--store", tmp_path / "runs.db", "--out", tmp_path / "run.json", "--data", old)
    assert (old / "journal.sqlite").read_bytes() == untouched
    assert version(tmp_path / "copy") == 1
    assert contents(Journal.durable, tmp_path / "copy") == contents(Journal.durable, old)
    assert (version(old), books()) == (FORMAT_VERSION, said)


def test_a_reader_keeps_its_view_while_the_file_is_migrated(old):
    with closing(sqlite3.connect(old / "journal.sqlite")) as database:
        database.execute("PRAGMA journal_mode = WAL")
    with closing(Journal.read_only(old)) as reader:
        migrated, _ = contents(Journal.durable, old)
        assert list(reader.events("halves")) == migrated["halves"]


def test_a_damaged_file_is_not_migrated(old):
    file = old / "journal.sqlite"
    file.write_bytes(file.read_bytes()[:-8192] + b"\x5a" * 8192)
    with pytest.raises(StreamAuctionError, match="is damaged"):
        Journal.durable(old)
    assert version(old) == 1


def test_a_migrated_file_refuses_a_second_decision(old):
    with (
        closing(Journal.durable(old)) as journal,
        pytest.raises(StreamAuctionError, match="UNIQUE"),
    ):
        journal.append([replace(next(journal.decisions("halves")), number=999)])


@pytest.mark.parametrize("opening", [Journal.read_only, Journal.durable], ids=["view", "migrated"])
def test_no_query_of_a_start_or_a_repeat_reads_a_campaigns_history(old, opening):
    def work():
        """In steps of SQLite's machine."""
        steps = []
        with closing(opening(old)) as journal:
            journal.database.set_progress_handler(lambda: steps.append(1), 1)
            journal.campaigns()
            journal.milestone("halves", Closed)
            journal.recovery("closed")
            journal.recall([BidKey("halves", "u1"), BidKey("halves", "new")])
            journal.events_of_user("halves", "u1")
            journal.latest_decisions("halves", 12)
            next(journal.decisions("halves", 5))
        return len(steps)

    young = work()
    with closing(sqlite3.connect(old / "journal.sqlite")) as database, database:
        table, rest = ("entries", "n, 0") if version(old) == 1 else ("events", "'', 2, n")
        database.execute(
            "WITH RECURSIVE more(n) AS (SELECT 100 UNION ALL SELECT n + 1 FROM more LIMIT 20000) "
            f"INSERT INTO {table} SELECT campaign, n, kind, 'x' || n, {rest}, checksum, record "
            f"FROM more, {table} WHERE campaign = 'halves' AND number = 2"
        )
    assert work() < 2 * young
