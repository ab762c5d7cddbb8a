import json

import pytest

from streamauction.mechanisms.half_marginal import HalfMarginal
from streamauction.mechanisms.online_smart import OnlineSmart
from streamauction.mechanisms.rule import Verdict

TRUTHFUL = ["online-smart", "adaptive", "half-marginal", "m-sensing", "vcg"]


@pytest.fixture
def online_honest(write_trace):
    offers = [("u1", 6, "a"), ("u2", 8, "a"), ("u3", 3, "ab")]
    return lambda: write_trace({"a": 10, "b": 10}, offers, observe=2, expected_arrivals=3)


@pytest.fixture
def offline_honest(write_trace):
    offers = [("u1", 9, "cd"), ("u2", 12, "a"), ("u3", 15, "ab"), ("u4", 3, "ad")]
    values = {"a": 8, "b": 19, "c": 12, "d": 4}
    return lambda: write_trace(values, offers, observe=1, expected_arrivals=4)


def audited(run, trace, mechanism, *flags):
    result = run("audit", trace, "--mechanism", mechanism, "--json", *flags)
    return result.exit_code, json.loads(result.stdout)


def test_it_finds_the_lie_under_the_printed_online_rule(run, online_honest):
    result = run("audit", online_honest(), "--mechanism", "online-smart-paper")
    assert result.exit_code == 3
    assert "u3 bids 3.00 and is paid 10.00. Bidding 10.00, it would be paid 16.00." in result.stdout


def test_it_finds_the_lie_under_smart(run, offline_honest):
    status, report = audited(run, offline_honest(), "smart")
    assert (status, report["properties"]["truthful"]) == (3, False)
    assert report["lies"] == [
        {
            "user": "u3",
            "cost": "15.00",
            "honest_payment": "19.00",
            "bid": "19.00",
            "payment": "22.00",
        }
    ]


@pytest.mark.parametrize("mechanism", TRUTHFUL)
def test_it_finds_nothing_under_truthful_rules(run, online_honest, offline_honest, mechanism):
    for market in (online_honest, offline_honest):
        status, report = audited(run, market(), mechanism)
        assert (status, report["lies"], report["searched"]) == (0, [], report["users"])


@pytest.mark.parametrize("mechanism", TRUTHFUL[:-1])
def test_it_finds_nothing_in_a_generated_city(run, tmp_path, mechanism):
    run("generate", "city", "--arrivals", 60, "--cells", 100, "--out", tmp_path)
    status, report = audited(run, tmp_path / "arrivals.jsonl", mechanism, "--sample", 40)
    assert (status, report["searched"], report["out_of_time"]) == (0, 40, False)


@pytest.mark.parametrize(
    ("payment", "broken"),
    [
        (lambda bid: bid if bid < 900 else None, {"truthful"}),
        (lambda bid: 100, {"paid_at_least_the_bid"}),
        (lambda bid: 1100, {"never_a_loss"}),
        (lambda bid: 9000, {"within_budget"}),
    ],
)
def test_it_catches_a_planted_fault(run, write_trace, monkeypatch, payment, broken):
    def decide(rule, bid, time_ms, cap):
        return Verdict(payment(bid.amount), None, "planted")

    trace = write_trace({"a": 10}, [("u", 2, "a")], budget=50)
    monkeypatch.setattr(OnlineSmart, "decide", decide)
    status, report = audited(run, trace, "online-smart", "--no-gateway-lies")
    assert (status, {name for name, held in report["properties"].items() if not held}) == (
        3,
        broken,
    )


def test_it_tells_a_returning_users_offers_apart(run, write_trace, monkeypatch):
    lines = [json.dumps({"user": "u", "offer": o, "bid": 2, "tasks": [o]}) for o in "ab"]
    trace = write_trace({"a": 10, "b": 10}, lines, refill="1h")
    planted = lambda rule, bid, *_: Verdict(bid.amount * bid.tasks[0] or None, None, "planted")  # noqa: E731
    monkeypatch.setattr(HalfMarginal, "decide", planted)
    _, report = audited(run, trace, "half-marginal", "--no-gateway-lies")
    assert (report["searched"], [lie["offer"] for lie in report["lies"]]) == (2, ["b"])


def test_it_measures_splitting(run, write_trace):
    # Whole, `u` is offered 5 against a cost of 6. Under the cap, each half is worth 10 alone.
    groups = {"both": {"tasks": ["a", "b"], "cap": 10}}
    trace = write_trace({"a": 10, "b": 10}, [("u", 6, "ab")], groups=groups)
    status, report = audited(run, trace, "half-marginal", "--tactics")
    assert status == 0
    assert report["tactics"]["splitting"] == {
        "users_who_could_gain": 1,
        "honest_profit": "0.00",
        "blind_profit": "2.00",
        "best_profit": "2.00",
    }


def test_it_measures_coming_later(run, write_trace):
    # `early` is only observed. Behind `late` it is paid its whole worth.
    trace = write_trace({"a": 10, "b": 10}, [("early", 1, "a"), ("late", 3, "b")], observe=1)
    assert audited(run, trace, "online-smart", "--tactics")[1]["tactics"]["coming_later"] == {
        "users_who_could_gain": 1,
        "honest_profit": "7.00",
        "blind_profit": "16.00",
        "best_profit": "16.00",
    }


def test_a_search_of_nobody_is_no_pass(run, online_honest):
    result = run("audit", online_honest(), "--time-limit", 0)
    assert (result.exit_code, "raise --time-limit" in result.stderr) == (1, True)
