"""Stores of every format open, whole, in every later release. Never make these fixtures again."""

import json
import shutil
from pathlib import Path

from streamauction import Decision
from streamauction.paying.webhooks.post_queue import FORWARD_STORE, PostQueue
from tests.paying.office import IBANS
from tests.support.shared import ROOT

FIXTURES = ROOT / "tests/fixtures"
DECISIONS = ROOT / "replay/walkthrough/decisions.jsonl"


def test_a_payout_store_keeps_its_runs_and_what_is_owed(office):
    """Ann has a fraction of a cent left, Bob's euros were returned, and Cy was carried over."""
    shutil.copy(FIXTURES / "payout-1/runs.db", office.store)
    for number, suffix in [(1, "xml"), (2, "json")]:
        released = FIXTURES / f"payout-1/run-{number}.{suffix}"
        assert office.file(suffix, "--run", number).read_bytes() == released.read_bytes()
    office.owes("a", {"ann": "6.006", "bob": "7.000", "cy": "1.000"}, decimals=3)
    office.owes("b", {"bob": "500"}, currency="JPY")
    office.owes("c", {"ann": "1.00"})
    assert office.pays() == [
        ("ann", "1.006", "EUR"),
        ("bob", "7.000", "EUR"),
        ("cy", "1.000", "EUR"),
    ]


def test_format_1_is_migrated_only_by_a_command_that_records_something(office):
    released = Path(shutil.copy(FIXTURES / "payout-1/runs.db", office.store)).read_bytes()
    office.owes("a", {"ann": "6.006", "bob": "7.000", "cy": "1.000"}, decimals=3, at="2020-02-02")
    office.payout("--list")
    office.payout("--dry-run")
    office.payout("--cancel", 9, status=1)
    rows = office.statement("--from", "2020-02-02", "--until", "2020-02-02")
    assert [row["earned"] for row in rows] == ["6.006", "7.000", "1.000"]
    assert office.store.read_bytes() == released
    assert IBANS[0].encode() in released
    for user in ("ann", "bob"):
        office.payee("erase", user, "--force")
    assert not any(iban.encode() in office.store.read_bytes() for iban in IBANS)
    assert [(row["user"], row["paid"], row["owed"]) for row in office.statement()] == [
        ("ann", "6.000", "0.006"),
        ("bob", "0.000", "7.000"),
        ("bob", "500", "0"),
        ("cy", "0.000", "1.000"),
    ]


def test_format_1_knows_a_namesake_by_its_opening_after_a_run(office):
    shutil.copy(FIXTURES / "payout-1/runs.db", office.store)
    office.owes("a", {"ann": "6.006", "bob": "7.000", "cy": "1.000"}, decimals=3, at="2999-01-01")
    assert "named 'a' from another journal" in office.payout("--dry-run", status=1)


def test_a_payout_store_of_format_2_keeps_its_entries(office):
    """Run 1 was cancelled, Ann is held, Bob has a debit, Cy was erased, and `a` had a namesake."""
    shutil.copy(FIXTURES / "payout-2/runs.db", office.store)
    released = (FIXTURES / "payout-2/run-2.json").read_bytes()
    assert office.file("json", "--run", 2).read_bytes() == released
    assert "erased" in office.payout("--run", 1, "--out", office.folder / "x.xml", status=1)
    office.owes("a", {"ann": "4.00", "bob": "5.00"}, at="2020-01-01")
    assert office.statement() == json.loads((FIXTURES / "payout-2/statement.json").read_text())
    assert "entered before" in office.payee("credit", "ann", "6EUR", "--reason", "x", "--id", "k")
    assert office.pays() == [("bob", "4.50", "EUR")] and "is held" in office.said


def test_a_forward_store_of_format_2_keeps_what_it_skipped(tmp_path):
    shutil.copy(FIXTURES / "forward-2/posts.db", tmp_path)
    with FORWARD_STORE.writing(tmp_path / "posts.db") as database:
        queue = PostQueue(database)
        assert queue.skips == {"walkthrough": (3, 3, 0)}
        for line in DECISIONS.read_bytes().splitlines():
            queue.hear(Decision.model_validate_json(line))
        assert [(lag.posted, lag.waiting) for lag in queue.lags()] == [(0, 1)]


def test_a_forward_store_keeps_its_position_its_queue_and_its_ids(tmp_path):
    lines = DECISIONS.read_bytes().splitlines()
    decisions = list(map(Decision.model_validate_json, lines))
    shutil.copy(FIXTURES / "forward-1/posts.db", tmp_path)
    with FORWARD_STORE.writing(tmp_path / "posts.db") as database:
        queue = PostQueue(database)
        assert queue.heard() == {"walkthrough": (5, decisions[4].id)}
        assert queue.first("walkthrough").body == lines[4]
        assert queue.hear(decisions[2]) == "17.00 EUR"
        assert [(lag.posted, lag.waiting) for lag in queue.lags()] == [(1, 1)]
