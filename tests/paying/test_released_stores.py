"""Stores of format 1 open, whole, in every later release. Never make these fixtures again."""

import shutil

from streamauction import Decision
from streamauction.paying.webhooks.post_queue import FORWARD_STORE, PostQueue
from tests.support.shared import ROOT

FIXTURES = ROOT / "tests/fixtures"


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


def test_a_forward_store_keeps_its_position_its_queue_and_its_ids(tmp_path):
    lines = (ROOT / "replay/walkthrough/decisions.jsonl").read_bytes().splitlines()
    decisions = list(map(Decision.model_validate_json, lines))
    shutil.copy(FIXTURES / "forward-1/posts.db", tmp_path)
    with FORWARD_STORE.writing(tmp_path / "posts.db") as database:
        queue = PostQueue(database)
        assert queue.heard() == {"walkthrough": 5} and queue.was_heard_last(decisions[4])
        assert queue.first("walkthrough").body == lines[4]
        assert queue.hear(decisions[2]) == "17.00 EUR"
        assert [(lag.posted, lag.waiting) for lag in queue.lags()] == [(1, 1)]
