"""`campaign apply`, and what an operator sees after a change."""

import json

import pytest

from tests.cli.test_campaign import bid
from tests.support.commands import invoke

NOW = {"edition": 2, "deliver_within": "1h", "budget": "50", "refill": "1d"}
EDITED = NOW | {"deliver_within": "2h", "tasks": {"a": "10", "b": "8.00", "school": "2"}}


def apply(operator, *flags, status=0, **terms):
    file = operator.write(**terms)
    return invoke("campaign", "apply", file, *flags, *operator.where, status=status)


def test_it_shows_the_changes_and_makes_them_once(operator):
    operator.open(**NOW)
    opened = operator.do("terms").stdout
    shown = apply(operator, "--dry-run", **EDITED).stdout
    assert [line.split() for line in shown.splitlines()] == [
        ["deliver_within", "1h", "->", "2h"],
        ["tasks", "3", "->", "3"],
        ["total_value", "20.00", "->", "20.00", "EUR"],
        ["added", "1"],
        ["school", "2.00"],
        ["revalued", "1"],
        ["b", "6.00", "->", "8.00"],
        ["retired", "1"],
        ["c", "4.00"],
    ]
    assert operator.do("terms").stdout == opened

    done = json.loads(apply(operator, "--json", **EDITED).stdout)
    assert done["applied"] and done["status"]["deliver_within"] == "2h"
    assert (done["added"], done["retired"]) == ({"school": "2.00"}, {"c": "4.00"})
    assert "already matches" in apply(operator, **EDITED).stderr
    answers = [
        bid(operator, user, task) for user, task in zip("xyz", ["school", "b", "c"], strict=True)
    ]
    assert [a.get("payment", a.get("code")) for a in answers] == ["1.00", "4.00", "no_tasks"]
    assert json.loads(operator.books("explain", "y", "--json").stdout)["value"] == "8.00"
    operator.open(**EDITED)


@pytest.mark.parametrize(
    ("opened", "edit", "words"),
    [
        ({}, {"refill": "2d", "currency": "USD"}, "currency, refill: cannot be changed"),
        ({}, {"edition": 1}, "edition: cannot be changed"),
        ({}, {"deliver_within": None}, "deliver_within: its length can change"),
        ({}, {"closes_at": "2001-01-01T00:00:00Z"}, "closes_at: 2001-01-01T00:00:00.000Z has"),
        ({}, {"tasks": {"a": "ten"}}, "tasks.a: must be a decimal"),
        ({"mechanism": "adaptive", "refill": None}, {"tasks": {"a": 1}}, "tasks: adaptive sets"),
        (
            {"tasks": {"891fb24a9a7ffff": 1}},
            {"tasks": {"881fb24a9bfffff": 1}},
            "tasks.881fb24a9bfffff: must be an H3 cell of resolution 9",
        ),
        (
            {"refill": None, "groups": {"g": {"tasks": ["a", "b"], "cap": 11}}},
            {"tasks": {"a": 9, "b": 6}},
            "tasks.a: is in a group",
        ),
    ],
)
def test_a_change_that_cannot_be_made_is_named_and_nothing_changes(operator, opened, edit, words):
    operator.open(**NOW | opened)
    before, terms = operator.do("terms").stdout, NOW | opened | edit | {"budget": "7"}
    for flags in (["--dry-run"], []):
        assert words in apply(operator, *flags, status=1, **terms).stderr
    assert operator.do("terms").stdout == before


def test_it_warns_of_what_was_amended_and_is_not_in_the_file(operator):
    operator.open(**NOW)
    operator.do("amend", "--budget-per-day", "5", "--limit", "blocked_users=eve,mal")
    said = apply(operator, "--dry-run", **NOW, limits={"blocked_users": ["mal"]}).stderr
    assert "budget_per_day is not in the file" in said and "does not block eve." in said


def test_a_closed_campaign_keeps_its_changed_terms(operator):
    operator.open(**NOW)
    apply(operator, **EDITED)
    operator.do("close")
    assert json.loads(operator.do("terms").stdout)["tasks"].keys() == EDITED["tasks"].keys()
    assert "already matches" in apply(operator, **EDITED).stderr
    assert "has closed" in apply(operator, "--dry-run", status=1, **NOW).stderr


def test_show_and_verify_say_how_the_budget_stands(operator):
    operator.open(budget="50")
    assert "gone" not in operator.do("show").output
    bid(operator, "ann", "a")
    assert "within the budget of 50.00" in operator.books("verify").stdout
    operator.do("amend", "--budget", "1")
    assert "the budget is gone" in operator.do("show").stderr
    assert operator.status()["budget_gone"] == "budget"
    assert "5.00 EUR owed, within the budget of its time, since lowered to 1.00" in (
        operator.books("verify").stdout
    )


def test_show_names_who_confirms_deliveries(operator):
    operator.open(deliver_within="1h", confirmed_by="checker")
    assert ["confirmed_by", "checker"] in map(str.split, operator.do("show").stdout.splitlines())
