"""What `audit` says of a gateway's lies."""

import json
import re
from random import Random

import pytest

from streamauction.analysis import trials
from streamauction.analysis.gateway_lies import GATEWAY_LIES
from streamauction.mechanisms.registry import MECHANISMS

EVERYWHERE = GATEWAY_LIES.keys() - {"one_visit", "steering"}


@pytest.fixture
def town(run, tmp_path):
    """Generates a city, and gives its campaign further terms."""

    def generate(*flags, **terms):
        run("generate", "city", "--arrivals", 300, "--cells", 400, "--out", tmp_path, *flags)
        path = tmp_path / "campaign.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | terms))
        return tmp_path / "arrivals.jsonl"

    return generate


def tried(run, trace, *flags):
    result = run("audit", trace, "--json", "--sample", 1, *flags)
    assert result.exit_code == 0
    lies = json.loads(result.stdout)["gateway_lies"]
    assert lies.keys() >= EVERYWHERE
    return lies


def stopped_by(lie):
    return set(lie["remedy"]["terms"]) if lie["remedy"]["stops_it"] else None


def test_a_lie_names_no_task_before_it_is_on_the_map(run, tmp_path):
    terms = {"campaign": "c", "currency": "EUR", "mechanism": "half-marginal", "tasks": {"a": 4}}
    lines = [
        {"user": "ann", "bid": 1, "tasks": ["a"]},
        {"type": "amend", "changes": {"tasks": {"b": "100"}}},
        {"user": "bob", "bid": 1, "tasks": ["b"]},
    ]
    (tmp_path / "campaign.json").write_text(json.dumps(terms))
    trace = tmp_path / "arrivals.jsonl"
    trace.write_text("\n".join(json.dumps(line | {"campaign": "c"}) for line in lines))
    assert tried(run, trace)["absurd_then_every_task"]["to_fakes"] == "2.00"


def test_it_names_the_terms_that_stop_the_lies_on_a_plain_campaign(run, town):
    lies = tried(run, town())
    assert lies["every_task"]["pays"]
    assert float(lies["every_task"]["to_fakes"]) > 100
    assert lies["every_task"]["remedy"]["to_fakes"] == "0.00"
    assert stopped_by(lies["every_task"]) == {"deliver_within"}
    assert lies["every_task_first"]["utility"] == "0.00"
    assert stopped_by(lies["every_task_first"]) == {"tasks_per_bid"}
    assert stopped_by(lies["empty_bids"]) == {"tasks_per_bid"}
    assert stopped_by(lies["stolen_names"]) == {"own_users"}
    assert lies["hoarding"]["pays"]
    assert lies["hoarding"]["remedy"]["to_fakes"] == "0.00"
    assert lies["every_task_in_pieces"]["remedy"]["terms"]["mechanism"] == "tariff"


def test_several_awards_for_one_visit_pay_in_edition_1_alone(run, town):
    days = ("--refill", "1h", "--deliver-within", "2h", "--arrivals", 150, "--days", 1)
    lie = tried(run, town(*days))["one_visit"]
    assert lie["pays"]
    assert lie["remedy"]["terms"] == {"edition": 2}
    assert not lie["remedy"]["pays"]


def test_steering_is_tried_where_tariff_paces_a_day(run, town):
    days = ("--refill", "6h", "--arrivals", 200, "--days", 4, "--edition", 2)
    lies = tried(run, town(*days, "--budget-per-day", 15))
    assert lies.keys() - EVERYWHERE == {"steering"}
    assert lies["steering"]["profit"] != lies["steering"]["honest_profit"]


def test_a_remedy_written_into_the_campaign_gives_the_figures_that_were_shown(run, town):
    remedies = {name: lie["remedy"] for name, lie in tried(run, town()).items() if lie["remedy"]}
    for name in ("every_task", "every_task_first", "hoarding", "stolen_names"):
        remedy = remedies[name]
        terms = dict(remedy["terms"])
        limits = {k: terms.pop(k) for k in list(terms) if k == "own_users" or "_per_" in k}
        trace = town(**terms, limits=limits or None)
        if "own_users" in limits:
            bids = map(json.loads, trace.read_text().splitlines())
            owned = (bid | {"user": f"{bid['user']}:1", "gateway": bid["user"]} for bid in bids)
            trace.write_text("\n".join(map(json.dumps, owned)))
            assert not tried(run, trace)[name]["harms"]
        else:
            again = tried(run, trace, "--all-deliver")[name]
            assert (again["profit"], again["utility"]) == (remedy["profit"], remedy["utility"])


def test_a_lie_pays_what_a_replay_of_it_pays(run, town):
    trace = town()
    reported = tried(run, trace)["every_task"]["to_fakes"]
    lines = trace.read_text().splitlines()
    tasks = list(json.loads((trace.parent / "campaign.json").read_text())["tasks"])
    lines.insert(120, json.dumps({"user": "fake", "bid": "0.01", "tasks": tasks}))
    trace.write_text("\n".join(lines))
    assert json.loads(run("replay", trace).stdout.splitlines()[120])["payment"] == reported


def test_losing_bids_and_padding_pay_under_adaptive_and_not_under_tariff(run, town):
    lies = tried(run, town(), "--mechanism", "adaptive")
    for name in ("losing_bids", "padding"):
        remedy = lies[name]["remedy"]
        assert (lies[name]["pays"], remedy["terms"]["mechanism"]) == (True, "tariff")
        assert remedy["profit"] == remedy["honest_profit"]
        cost = float(lies[name]["honest_utility"]) - float(remedy["honest_utility"])
        assert float(remedy["cost"]) == pytest.approx(cost)


def test_a_guarded_standing_campaign_pays_no_fake_user(run, town):
    flags = ("--refill", "6h", "--deliver-within", "2h", "--gateways", 3)
    limits = {"tasks_per_bid": 200, "own_users": True, "gateways": ["g1", "g2", "g3"]}
    lies = tried(run, town(*flags, limits=limits))
    assert {lie["to_fakes"] for lie in lies.values()} == {"0.00"}
    assert lies["hoarding"]["harms"], "the liar must be one of the gateways that may bid"
    for name in ("every_task", "empty_bids", "losing_bids", "stolen_names"):
        assert lies[name]["utility"] == lies[name]["honest_utility"] != "0.00"


def test_a_remedy_outlasts_an_amendment(run, town):
    trace = town()
    amend = {"type": "amend", "changes": {"limits": {"blocked_users": ["nobody"]}}}
    first, *rest = trace.read_text().splitlines()
    trace.write_text("\n".join([first, json.dumps(amend), *rest]))
    assert stopped_by(tried(run, trace)["stolen_names"]) == {"own_users"}


def test_users_gain_by_overbidding_together_where_each_alone_cannot(run, write_trace):
    # The liar has 3 of these 10 users. Where the first of them stands aside, a cheaper one wins.
    users = sorted(f"u{n}" for n in range(10))
    dear, cheap, *_ = Random(0).sample(users, 10)
    others = [(user, 99, "a") for user in users if user not in (dear, cheap)]
    trace = write_trace({"a": 10}, [(dear, 4.5, "a"), (cheap, 1, "a"), *others])
    lie = tried(run, trace, "--mechanism", "half-marginal")["overbidding"]
    assert (lie["pays"], lie["honest_profit"], lie["profit"]) == (True, "0.50", "4.00")


@pytest.mark.parametrize("mechanism", [m for m in MECHANISMS if m != "tariff"])
@pytest.mark.parametrize("offers", [[("u", 1, "")], [("u", 99, "a")], [("u", 0, "ab")]])
def test_the_smallest_markets_still_pass(run, write_trace, mechanism, offers):
    groups = {"both": {"tasks": ["a", "b"], "cap": 5}} if offers[0][1] else {}
    tried(run, write_trace({"a": 10, "b": 0}, offers, groups=groups), "--mechanism", mechanism)


def test_only_strict_fails_on_them(run, town):
    trace = town()
    result = run("audit", trace, "--sample", 1)
    assert result.exit_code == 0
    assert re.search(r"on every task +PAYS .*\n  with deliver_within \w+ +stopped", result.stdout)
    assert run("audit", trace, "--sample", 1, "--strict").exit_code == 3
    assert "gateway" not in run("audit", trace, "--sample", 1, "--no-gateway-lies").stdout
    assert run("audit", trace, "--strict", "--no-gateway-lies").exit_code == 2


def test_lies_that_had_no_time_are_named_and_are_no_strict_pass(run, town, monkeypatch):
    monkeypatch.setattr(trials, "time", type("Late", (), {"monotonic": lambda: 10**12}))
    result = run("audit", town(), "--sample", 1)
    assert (result.exit_code, result.stdout.count("no time")) == (0, len(EVERYWHERE))
    assert run("audit", town(), "--sample", 1, "--strict").exit_code == 1
