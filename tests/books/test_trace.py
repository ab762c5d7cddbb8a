import json
import re
from collections import Counter
from contextlib import closing

import pytest

from streamauction import Campaign
from streamauction.auction.offline import OfflineRun
from streamauction.books.explanation import bids_of, explain, stories_of
from streamauction.books.trace import trace_of
from streamauction.books.verification import verify
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.control import STEP_TYPES
from streamauction.messages.parsing import parse_trace_line
from tests.books.lives import Life, live_a_life
from tests.support.commands import invoke
from tests.support.journals import write_journal

SEEDS = 30


def replies(events):
    return [event.body for event in events if hasattr(event, "bid") and hasattr(event, "body")]


def replayed(terms, trace):
    run = OfflineRun(terms)
    events = [e for line in trace for e in run.feed(parse_trace_line(json.dumps(line).encode()))]
    return replies(events + run.close())


@pytest.mark.parametrize("mechanism", [name for name in MECHANISMS if name != "vcg"])
def test_the_exported_trace_makes_the_same_awards_and_decisions(monkeypatch, mechanism):
    monkeypatch.setattr("streamauction.books.trace._TASKS_A_LINE", 2)
    kinds = Counter()
    for seed in range(SEEDS):
        with closing(Journal.scratch()) as journal:
            first_terms = Campaign(**live_a_life(journal, seed, mechanism))
            origin, _ = journal.recovery("c")
            stored = journal.stored_terms("c")
            last_terms = origin.settings.full_terms(stored.terms, stored.task_changes)
            trace, live = list(trace_of(journal, "c")), replies(journal.events("c"))
            assert verify(journal, "c").phase == "closed"
        assert replayed(first_terms, trace) == live, seed
        assert replayed(last_terms, trace) == live, seed
        kinds.update(line.get("type") for line in trace)
    assert mechanism != "online-smart" or kinds.keys() == {None, "delivery", *STEP_TYPES}


@pytest.mark.parametrize("mechanism", [name for name in MECHANISMS if name != "vcg"])
def test_verify_confirms_an_honest_campaign_and_its_snapshot_at_any_moment(mechanism):
    for seed in range(SEEDS // 10):
        with closing(Journal.scratch()) as journal:
            live_a_life(journal, seed, mechanism, lambda j=journal: verify(j, "c"))


@pytest.mark.parametrize("mechanism", ["online-smart", "half-marginal", "tariff", "smart"])
def test_a_story_told_without_a_replay_is_the_one_that_explain_tells(mechanism):
    reasons = set()
    for seed in range(6):
        with closing(Journal.scratch()) as journal:
            live_a_life(journal, seed, mechanism)
            users = {decision.bid.user for decision in journal.decisions("c")}
            lives = [life for user in users for life in bids_of(journal, "c", user).values()]
            for life, story in zip(lives, stories_of(journal, lives), strict=True):
                facts = explain(journal, life)
                assert (story["why"], story["story"]) == (facts["why"], facts.get("story", []))
                reasons.add(re.sub(r"\d+", "", story["why"]))
    assert len(reasons) >= 4


def test_a_campaign_of_the_first_release_keeps_its_trace(tmp_path):
    write_journal(tmp_path, [("ann", 3, ["a", "elsewhere"])])
    assert invoke("ledger", "--format", "trace", "--data", tmp_path).stdout == (
        '{"campaign":"c","user":"ann","bid":"3.00","tasks":["a"],'
        '"time":"1970-01-01T00:00:00.000Z"}\n'
    )


def test_it_gains_the_close_only_where_that_turned_a_bid_away():
    terms = {"campaign": "c", "currency": "EUR", "mechanism": "half-marginal", "tasks": {"a": 9}}
    with closing(Journal.scratch()) as journal:
        life = Life(journal, terms)
        life.take(1, {"type": "close"})
        assert list(trace_of(journal, "c")) == []
        life.take(2, {"user": "late", "bid": 1, "tasks": ["a"]})
        assert [line.get("type") for line in trace_of(journal, "c")] == ["close", None]
