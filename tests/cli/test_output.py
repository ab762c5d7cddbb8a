"""No command's output replaces a journal, a store or its own input."""

import json
import os
import shutil
import sqlite3
from contextlib import closing

import pytest

from streamauction.journal.store import Journal
from tests.support.commands import invoke
from tests.support.journals import write_journal
from tests.support.service import cli
from tests.support.shared import ROOT


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "data").mkdir()
    write_journal(tmp_path / "data", [("ann", "1.00", ["a"])])
    (tmp_path / "data/lock").touch()
    with closing(sqlite3.connect("store.db")) as store:
        store.execute("CREATE TABLE runs (number)")
    (tmp_path / "soft.csv").symlink_to("data/journal.sqlite")
    (tmp_path / "hard.csv").hardlink_to("data/journal.sqlite")
    (tmp_path / "elsewhere").symlink_to("data")
    shutil.copytree(ROOT / "replay/walkthrough", tmp_path / "market")
    return tmp_path


def contents(folder):
    """Reading a journal leaves its log and index beside it, which hold nothing."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {p: data for p in files if not p.name.endswith("-shm") and (data := p.read_bytes())}


def assert_refused(folder, *arguments):
    before = contents(folder)
    assert "name another" in invoke(*arguments, status=1).stderr
    assert contents(folder) == before


@pytest.mark.parametrize(
    "command",
    [
        ["ledger", "--data", "data", "--out"],
        ["record", "--broker", "mqtt://no url", "--out"],
        ["compare", "market/arrivals.jsonl", "--html"],
    ],
    ids=lambda command: command[0],
)
@pytest.mark.parametrize(
    "target",
    [
        *(f"data/journal.sqlite{end}" for end in ("", "-wal", "-shm", "-journal")),
        *("data/lock", "market/../data/journal.sqlite", "elsewhere/journal.sqlite-wal"),
        *("soft.csv", "hard.csv", "store.db", "store.db-wal", "store.db-lock"),
    ],
)
def test_a_journal_or_store_is_never_written_over(folder, command, target):
    assert_refused(folder, *command, target)


def test_a_live_log_is_known_under_another_name(folder):
    with closing(Journal.durable(folder / "data")) as journal:
        journal.database.execute("CREATE TABLE more (x)")
        (folder / "log.jsonl").hardlink_to("data/journal.sqlite-wal")
        assert_refused(folder, "record", "--broker", "mqtt://no url", "--out", "log.jsonl")


@pytest.mark.parametrize("target", ["arrivals.jsonl", "campaign.json", "tasks.csv"])
def test_a_page_replaces_none_of_its_inputs(folder, target):
    terms = json.loads((folder / "market/campaign.json").read_text())
    rows = "".join(f"{task},{value}\n" for task, value in terms["tasks"].items())
    (folder / "market/tasks.csv").write_text(f"task,value\n{rows}")
    (folder / "market/campaign.json").write_text(json.dumps(terms | {"tasks": "tasks.csv"}))
    assert_refused(folder, "compare", "market/arrivals.jsonl", "--html", folder / "market" / target)


def test_standard_input_is_an_input(folder):
    trace = folder / "market/arrivals.jsonl"
    with trace.open() as stdin:
        options = ["--campaign", "market/campaign.json", "--html", trace]
        assert "also an input" in cli("compare", "-", *options, stdin=stdin, status=1).stderr


def test_a_password_file_is_an_input(folder):
    (folder / "password").write_text("hush")
    assert_refused(
        folder, "ledger", "--data", "data", "--password-file", "password", "--out", "password"
    )


def test_files_written_into_a_folder_are_guarded_too(folder):
    tracks = ROOT / "replay/tracks/phones.csv"
    assert_refused(folder, "import", tracks, "market/arrivals.jsonl", "--out", "market")
    assert_refused(folder, "generate", "uniform", "--out", "data/journal.sqlite-journal")
    shutil.copy("store.db", "market/campaign.json")
    assert_refused(folder, "generate", "uniform", "--out", "market")
    (folder / "market/experiments.json").symlink_to(folder / "store.db")
    assert_refused(folder, "experiments", "--quick", "--out", "market")


def test_other_files_are_replaced_whole_even_beside_the_journal(folder):
    (folder / "data/ledger.csv").write_text("last week's")
    (folder / "data/ledger.csv.part").symlink_to("journal.sqlite")
    invoke("ledger", "--data", "data", "--out", "data/ledger.csv")
    assert "ann" in (folder / "data/ledger.csv").read_text()
    assert "confirmed" in invoke("verify", "--data", "data").stdout
    assert not list(folder.glob("data/.*"))


def test_a_pipe_is_written_and_not_replaced(folder):
    os.mkfifo("pipe")
    with os.fdopen(os.open("pipe", os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        invoke("ledger", "--data", "data", "--out", "pipe")
        assert b"ann" in pipe.read()
