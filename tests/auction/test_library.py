import json
import warnings
from datetime import UTC, datetime
from decimal import Decimal

import pytest

import streamauction
import streamauction.client
from streamauction import Auction, Campaign, RefusedError
from tests.support.service import json_lines
from tests.support.shared import shared_path


def auction(value=None, **terms):
    defaults = {"campaign": "c", "currency": "EUR", "tasks": {"a": 10, "b": 6, "c": 4}}
    return Auction(Campaign(**defaults | terms), value=value)


def at(hour):
    return datetime(2027, 1, 1, hour, tzinfo=UTC)


def test_the_public_names_are_these():
    """Programs rely on them. Names may be added here, and never removed."""
    assert all(getattr(streamauction, name) for name in streamauction.__all__)
    assert {*streamauction.__all__, *streamauction.client.__all__} == {
        *("Arrival", "Auction", "Campaign", "Decision", "RefusedError", "StreamAuctionError"),
        *("BrokerSettings", "Gateway", "Payer", "Summary"),
        *("Announcement", "Award", "Delivery", "Price", "Quote"),
        "Readings",
    }


@pytest.mark.parametrize("mechanism", ["online-smart", "online-smart-paper", "smart", "m-sensing"])
def test_every_reference_market_is_paid_exactly(mechanism):
    folders = [path.parent for path in shared_path("markets").rglob("expected.json")]
    assert len(folders) > 50
    for folder in folders:
        terms = json.loads((folder / "campaign.json").read_text()) | {"mechanism": mechanism}
        with warnings.catch_warnings(action="ignore"):
            run = Auction(Campaign(**terms))
        for arrival in json_lines((folder / "arrivals.jsonl").read_text()):
            run.submit(arrival["user"], arrival["bid"], arrival["tasks"])
        paid = {
            decision.user: str(decision.payment) for decision in run.close() if decision.accepted
        }
        expected = json.loads((folder / "expected.json").read_text())[mechanism]
        assert {"payments": paid, "utility": str(run.utility)} == expected, folder


def test_it_observes_decides_and_closes_when_every_task_has_its_winner():
    run = auction(tasks={"a": 10}, observe=2)
    assert run.phase == "observing"
    assert not run.submit("ann", 6, ["a"]).accepted
    assert not run.submit("al", 8, ["a"]).accepted
    assert run.phase == "deciding"
    assert run.submit("bob", 5, ["a"]).payment == 6
    assert (run.phase, run.submit("cy", 0, ["a"]).reason) == ("closed", "closed")
    assert (run.spend, run.utility) == (6, 4)


def test_a_user_bids_once():
    run = auction(mechanism="half-marginal")
    with pytest.raises(RefusedError, match="negative"):
        run.submit("ann", -1, ["a"])
    first = run.submit("ann", "1.001", ["a", "elsewhere"])
    assert run.submit("ann", "1.01", ["elsewhere", "a", "a"]) == first
    for bid, tasks in (("1.02", ["a", "elsewhere"]), ("1.01", ["a"])):
        with pytest.raises(RefusedError, match="different bid"):
            run.submit("ann", bid, tasks)
    assert run.close() == [first]


def test_deadlines_follow_the_arrivals_own_times():
    run = auction(opens_at=at(8), observe_until=at(10), closes_at=at(12))
    with pytest.raises(RefusedError, match="opens at 2027-01-01T08:00"):
        run.submit("ann", 1, ["a"], time=at(7))
    assert not run.submit("ann", 1, ["a"], time=at(9)).accepted
    assert run.submit("bob", 1, ["b"], time=at(10)).payment == 6
    assert run.submit("cy", 1, ["c"], time=at(12)).reason == "closed"
    assert run.submit("di", 1, ["c"], time=at(11)).reason == "closed"


def test_a_cap_and_a_function_limit_what_tasks_are_worth():
    capped = auction(mechanism="half-marginal", groups={"g": {"tasks": ["a", "b"], "cap": 12}})
    by_function = auction(lambda tasks: min(12, 10 * len(tasks)), mechanism="half-marginal")
    for run in (capped, by_function):
        assert [run.submit(task, 0, [task]).payment for task in "ab"] == [5, 1]
        assert run.utility == Decimal("6.00")


def test_sealed_bids_wait_for_the_close_and_an_untruthful_rule_warns():
    with pytest.warns(UserWarning, match="smart is not truthful"):
        run = auction(mechanism="smart")
    assert [run.submit("ann", 3, ["a"]), run.submit("bob", 7, ["a"])] == [None, None]
    assert [decision.payment for decision in run.close()] == [7, None]
    assert run.submit("ann", 3, ["a"]).payment == 7
