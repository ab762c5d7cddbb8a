"""No crash, second command, wrong file or restored journal loses or repeats a payment."""

import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

from streamauction.paying.payout import run_files
from tests.paying.office import Office, assert_add_up
from tests.support.service import COMMAND

# Dies as if killed, before the Nth thing that it does to a store or a file.
DIES_AT_STEP = """
import os, sqlite3, sys
from streamauction.cli import main, payout

def watch(frame, event, called):
    global steps
    if event == "c_call" and called.__name__ in ("commit", "executescript", "fsync", "replace"):
        if not isinstance(called.__self__, str | bytes) and not (steps := steps - 1):
            os._exit(9)

for line in sys.stdin:
    steps, *arguments = line.rstrip("\\n").split("\\t")
    steps = int(steps)
    if not os.fork():
        os.dup2(2, 1)
        sys.setprofile(watch)
        main.main(arguments, standalone_mode=False)
        os._exit(0)
    print(os.waitstatus_to_exitcode(os.wait()[1]), flush=True)
"""


def payments_in(folder):
    return [payment for file in folder.glob("*.json") for payment in json.loads(file.read_text())]


def test_a_kill_at_any_step_loses_and_repeats_nothing(tmp_path):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    interrupted = 0
    with subprocess.Popen([sys.executable, "-c", DIES_AT_STEP], **pipes) as killer:
        for step in range(1, 100):
            (folder := tmp_path / str(step)).mkdir()
            office = Office(folder)
            office.owes("a", {"ann": "1.00", "bob": "2.00"})
            arguments = ["payout", *office.options, "--out", folder / "killed.json"]
            print(step, *arguments, sep="\t", file=killer.stdin, flush=True)
            status = int(killer.stdout.readline())
            office.owes("b", {"ann": "4.00"})
            office.run()
            interrupted += "interrupted" in office.said
            office.run()
            assert_add_up(payments_in(folder), office.accepted())
            if status != 9:
                break
    assert status == 0 and interrupted >= 3


def interrupt(office, monkeypatch, before, out):
    def crash(*_):
        raise OSError("no space left")

    office.owes("a", {"ann": "1.00"})
    with monkeypatch.context() as patch:
        patch.setattr(run_files, before, crash)
        office.payout("--out", out, status=1)
    office.owes("b", {"bob": "2.00"})
    assert "(interrupted)" in office.payout("--list")


@pytest.mark.parametrize("before", ["put_in_place", "_note_written"])
def test_the_same_command_again_finishes_the_interrupted_run(office, monkeypatch, before):
    out = office.folder / "week.json"
    interrupt(office, monkeypatch, before, out)
    assert "Run 1 is in" in office.payout("--out", out)
    assert [payment["user"] for payment in json.loads(out.read_text())] == ["ann"]
    assert office.pays() == [("bob", "2.00", "EUR")]
    assert not list(office.folder.glob(".*"))


@pytest.mark.parametrize("before", ["put_in_place", "_note_written"])
def test_a_run_that_cannot_be_finished_unasked_stops_new_ones(office, monkeypatch, before):
    """It has another format, or its file appeared and was taken away."""
    out = office.folder / "week.csv"
    interrupt(office, monkeypatch, before, out)
    out.unlink(missing_ok=True)
    assert "--run 1" in office.payout("--out", office.folder / "next.json", status=1)
    assert "ann" in office.file("csv", "--run", 1).read_text()
    assert office.pays() == [("bob", "2.00", "EUR")]


def test_an_interrupted_run_is_not_copied_out_before_it_is_finished(office, monkeypatch):
    """The copy would be sent, and the next command would hand the same run out as unsent."""
    interrupt(office, monkeypatch, "put_in_place", office.folder / "week.json")
    copy = office.folder / "week.csv"
    assert "FILE.json" in office.payout("--run", 1, "--out", copy, status=1)
    assert not copy.exists()


def test_commands_at_once_pay_once(office):
    office.owes("a", {f"user-{n}": "1.00" for n in range(500)})
    commands = [
        subprocess.Popen(
            [*COMMAND, "payout", *office.options, "--out", office.folder / f"{n}.json"]
        )
        for n in range(3)
    ]
    assert [command.wait() for command in commands] == [0, 0, 0]
    assert_add_up(payments_in(office.folder), office.accepted())


def test_a_run_replaces_no_file_that_holds_anything(office):
    office.owes("a", {"ann": "1.00"})
    first = office.file("json")
    empty = office.file("json")
    content = first.read_bytes()
    assert "already holds run 1" in office.payout("--out", first, status=1)
    office.owes("b", {"bob": "2.00"})
    (notes := office.folder / "notes.json").write_text("mine")
    for out in (first, notes, office.store, f"{office.store}-journal", office.folder / "no/x"):
        office.payout("--out", out, "--format", "json", status=1)
    assert "Run 2 is in" in office.payout("--out", empty)
    office.payout("--run", 2, "--out", first, status=1)
    office.payout("--run", 1, "--out", first)
    assert first.read_bytes() == content and notes.read_text() == "mine"


def test_a_new_store_is_not_its_own_output(office):
    office.owes("a", {"ann": "1.00"})
    assert "an input" in office.payout("--out", office.store, "--format", "csv", status=1)


def test_a_store_serves_a_succession_of_journals_and_carries_balances_over(office):
    office.owes("spring", {"ann": "3.00", "bob": "6.00"})
    assert office.pays("--minimum", 5) == [("bob", "6.00", "EUR")]
    spring = office.data.rename(office.folder / "spring")
    office.owes("summer", {"ann": "2.00"})
    assert office.pays("--minimum", 5) == [("ann", "5.00", "EUR")]
    assert "'spring' was still open" in office.said
    assert office.pays("--data", spring) == [] and "Warning" not in office.said


@pytest.mark.parametrize(
    ("answer", "paid"), [("--new-campaign", ["ann", "bob"]), ("--same-campaign", ["bob"])]
)
def test_a_campaign_that_is_known_from_another_journal_is_refused_by_name(office, answer, paid):
    office.owes("air", {"ann": "1.00"})
    (first,) = office.run()
    earlier = office.data.rename(office.folder / "earlier")
    office.owes("air", {"ann": "1.00", "bob": "2.00"}, at="2020-01-01")
    for options in ([], ["--accept-differences"]):
        refusal = office.payout("--out", office.folder / "x.json", *options, status=1)
        assert "named 'air' from another journal" in refusal and answer in refusal
    second = office.run(answer, "air")
    assert [payment["user"] for payment in second] == paid and first["id"] != second[0]["id"]
    assert {*second[0]["decisions"]} <= {row["id"] for row in office.accepted()}
    assert office.pays() == office.pays(answer, "air") == []
    if answer == "--new-campaign":
        assert office.pays("--data", earlier) == []


def test_only_its_owner_can_read_a_run_a_store_or_a_journal(office):
    office.owes("a", {"ann": "1.00"})
    files = [office.file("json"), office.file("csv", "--run", 1), office.store]
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}


def test_a_restored_journal_pays_no_id_again_and_hides_no_new_one(office):
    office.owes("a", {"ann": "6.00", "bob": "7.00", "cy": "1.00", "dee": "8.00"})
    office.run("--minimum", 5)
    office.loses_its_journal()
    office.owes("a", {"ann": "6.00", "eve": "3.00", "dee": "8.00", "bob": "9.00"})
    refusal = office.payout("--dry-run", status=1)
    assert "changed 2 of" in refusal and "7.00 EUR in the store, 9.00 EUR in the journal" in refusal
    assert office.pays("--accept-differences") == [("cy", "1.00", "EUR"), ("eve", "3.00", "EUR")]
    assert office.pays() == []


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda content: b"", "is empty or is not a store"),
        (lambda content: b"user,iban\n" * 100, "is not a store"),
        (lambda content: content[: len(content) // 2], "is damaged"),
        (lambda content: content[:63] + b"\x63" + content[64:], "has format 99"),
    ],
)
def test_a_spoilt_store_is_never_a_fresh_start(office, spoil, cause):
    office.owes("a", {"ann": "1.00"})
    office.run()
    office.store.write_bytes(spoilt := spoil(office.store.read_bytes()))
    assert cause in office.payout("--out", office.folder / "x.json", status=1)
    assert office.store.read_bytes() == spoilt


def test_a_changed_byte_in_a_stored_run_is_noticed(office):
    office.owes("a", {"ann": "1.00"})
    changed = office.file("json").read_bytes().replace(b"1.00", b"9.00")
    with closing(sqlite3.connect(office.store)) as store, store:
        store.execute("UPDATE contents SET bytes = ?", [changed])
    assert "checksum" in office.payout("--run", 1, "--out", office.folder / "x.json", status=1)
    assert not (office.folder / "x.json").exists()


@pytest.mark.parametrize("name", ["journal.sqlite", "journal.sqlite-wal", "lock"])
def test_a_journals_files_are_no_store(office, name):
    office.owes("a", {"ann": "1.00"})
    assert "name another" in office.payout("--dry-run", "--store", office.data / name, status=1)
