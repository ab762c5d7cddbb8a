import json
import re

import pytest

from streamauction.analysis import extras
from streamauction.mechanisms.registry import MECHANISMS


def test_json_gives_the_walk_throughs_figures(run, walk_through):
    report = json.loads(run("compare", walk_through(), "--json").stdout)
    assert list(report["mechanisms"]) == [name for name in MECHANISMS if name != "tariff"]
    assert report["left_out"] == {"tariff": "tariff needs refill or closes_at"}
    assert (report["ceiling"], report["ceiling_upper_bound"]) == ("36.00", "36.00")
    assert report["mechanisms"]["m-sensing"]["utility"] == "20.00"
    assert report["mechanisms"]["smart"] == {
        "utility": "27.00",
        "share_of_ceiling": 0.75,
        "spend": "23.00",
        "coverage": 1.0,
        "winners": 3,
        "truthful": False,
        "sealed": True,
        "notice": None,
    }


def test_the_table_holds_the_chosen_mechanisms(run, walk_through):
    result = run("compare", walk_through(), "--mechanism", "smart", "--mechanism", "online-smart")
    assert [re.split(r"\s\s+", line) for line in result.stdout.splitlines()[3:6]] == [
        ["online-smart", "on arrival", "yes", "6.00", "16.7%", "26.00", "66.7%", "2"],
        ["smart", "at close", "no", "27.00", "75.0%", "23.00", "100.0%", "3"],
        [""],
    ]


def test_the_sweep_names_the_best_observe(run, walk_through):
    def compare(*flags):
        arguments = ("compare", walk_through(), "--json", "--mechanism", "online-smart", *flags)
        return json.loads(run(*arguments).stdout)

    one_by_one = [
        compare("--observe", k)["mechanisms"]["online-smart"]["utility"] for k in range(5)
    ]
    swept = compare("--sweep")
    assert [point["utility"] for point in swept["sweep"]] == one_by_one
    assert swept["best_observe"] == one_by_one.index(max(one_by_one, key=float))


def test_a_budget_binds_the_ceiling_and_rules_out_sealed_bids(run, walk_through):
    report = json.loads(run("compare", walk_through(budget=8), "--json").stdout)
    assert report["ceiling_upper_bound"] == "25.00"
    assert set(report["left_out"]) == {"smart", "m-sensing", "vcg", "tariff"}
    assert max(float(row["spend"]) for row in report["mechanisms"].values()) == 8


def test_a_rule_that_lacks_its_terms_is_left_out_with_the_reason(run, walk_through):
    result = run("compare", walk_through(observe=None))
    assert "Left out: online-smart needs expected_arrivals" in result.stdout


def line(user, minute, tasks, **fields):
    time = f"2027-01-01T10:{minute:02}:00Z"
    return json.dumps({"user": user, "tasks": list(tasks), "time": time} | fields)


def half_marginal(run, trace, *flags):
    report = json.loads(run("compare", trace, "--json", *flags).stdout)
    row = report["mechanisms"]["half-marginal"]
    return row["utility"], row["winners"], row.get("undelivered"), report["ceiling_upper_bound"]


def test_on_delivery_only_what_came_in_time_counts(run, write_trace, tmp_path):
    lines = [
        line("late", 0, "a", bid=1),
        line("part", 1, "bc", bid=4),
        line("part", 2, "b", type="delivery"),
        line("late", 30, "a", type="delivery"),
    ]
    trace = write_trace(dict.fromkeys("abc", 10), lines, deliver_within="10m")
    assert half_marginal(run, trace) == ("5.00", 1, 1, "8.00")
    assert half_marginal(run, trace, "--all-deliver") == ("15.00", 2, 0, "25.00")
    text = run("compare", trace, "--html", tmp_path / "page.html").stdout
    assert "the trace has them for 1 of its 2 bids" in text
    assert "Left out, as they decide only at the close: m-sensing, smart, vcg." in text


def test_a_trace_with_no_deliveries_says_so(run, walk_through):
    assert "Try --all-deliver" in run("compare", walk_through(deliver_within="1h")).stderr


def test_values_that_refill_have_their_ceiling(run, write_trace, tmp_path):
    lines = [line("u", minute, "a", bid=1, offer=minute) for minute in (0, 5, 30)]
    trace = write_trace({"a": 10}, lines, refill="10m", mechanism="tariff")
    *row, bound = half_marginal(run, trace)
    assert (row, float(bound)) == (["12.50", 3, None], pytest.approx(22, abs=0.05))
    text = run("compare", trace, "--html", tmp_path / "page.html").stdout
    assert "c: 3 bids" in text
    assert "as they buy each task once: online-smart," in text
    assert "--sweep: refill" in run("compare", trace, "--sweep").stderr


def test_an_amended_budget_binds_the_ceiling_at_its_largest(run, write_trace):
    amend = json.dumps({"type": "amend", "changes": {"budget": 10}})
    offers = [("u1", 4, "a"), amend, ("u2", 4, "b"), ("u3", 4, "c")]
    trace = write_trace(dict.fromkeys("abc", 10), offers, budget=5, mechanism="half-marginal")
    assert half_marginal(run, trace) == ("10.00", 2, None, "12.00")
    assert run("audit", trace).exit_code == 0


def test_tariff_is_left_out_where_no_bid_has_a_time(run, walk_through):
    result = run("compare", walk_through(closes_at="2027-01-01T00:00:00Z"))
    assert "Left out: tariff needs a time on each bid." in result.stdout


def test_a_bad_line_is_reported_and_passed_over(run, write_trace):
    result = run("compare", write_trace({"a": 9}, ["{}", ("u", 1, "a"), ("u", 2, "a")]), "--json")
    assert json.loads(result.stdout)["users"] == 1
    errors = [json.loads(line) for line in result.stderr.splitlines()]
    assert [(e["line"], e["code"]) for e in errors] == [(1, "malformed"), (3, "already_bid")]


def test_the_page_loads_nothing_and_keeps_markup_as_text(run, walk_through, tmp_path):
    name = "<script>alert(1)<\\script> $\\frac$"
    run("compare", walk_through(campaign=name), "--sweep", "--html", tmp_path / "new" / "page.html")
    page = (tmp_path / "new" / "page.html").read_text()
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    sources = re.findall(r'(?:src|href)="(.{0,5})', page)
    assert sources == ["data:"] * (2 + len(MECHANISMS) - len(["tariff"]) + 1)


def test_a_market_with_nothing_to_earn_has_no_shares(run, write_trace, tmp_path):
    trace = write_trace({"a": 1}, [("u", 5, "a")])
    flags = ("--json", "--sweep", "--mechanism", "vcg", "--html", tmp_path / "page.html")
    report = json.loads(run("compare", trace, *flags).stdout)
    assert report["mechanisms"]["vcg"]["share_of_ceiling"] is None


@pytest.mark.parametrize("command", ["compare", "audit"])
def test_mistakes_get_a_message(run, write_trace, command):
    empty = write_trace({"a": 1}, [])
    assert "holds no bid" in run(command, empty).stderr
    assert "number of seconds" in run(command, empty, "--time-limit", "nan").stderr


def test_a_missing_library_names_the_extra(run, walk_through, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None)
    result = run("compare", walk_through())
    assert (result.exit_code, "streamauction[analysis]" in result.stderr) == (1, True)
