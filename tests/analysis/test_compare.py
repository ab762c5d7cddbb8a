import json
import re

import pytest

from streamauction.analysis import extras
from streamauction.mechanisms.registry import MECHANISMS


def test_json_gives_the_walk_throughs_figures(run, walk_through):
    report = json.loads(run("compare", walk_through(), "--json").stdout)
    assert list(report["mechanisms"]) == list(MECHANISMS)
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
    assert set(report["left_out"]) == {"smart", "m-sensing", "vcg"}
    assert max(float(row["spend"]) for row in report["mechanisms"].values()) == 8


def test_a_rule_that_lacks_its_terms_is_left_out_with_the_reason(run, walk_through):
    result = run("compare", walk_through(observe=None))
    assert "Left out: online-smart needs expected_arrivals" in result.stdout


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
    assert sources == ["data:"] * (2 + len(MECHANISMS) + 1)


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
