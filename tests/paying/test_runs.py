"""What goes into a payout run."""

import csv
import json

import pytest

from tests.paying.office import IBANS, assert_add_up


def test_each_accepted_decision_is_in_exactly_one_run(office):
    office.owes("air", {"ann": "3.10", "bob": None, "cy": "0.00"})
    office.owes("noise", {"ann": "0.05", "bob": "1.00"})
    first = office.run()
    assert [list(payment) for payment in first] == 3 * [
        ["id", "user", "currency", "amount", "decisions", "corrections"]
    ]
    assert [payment["amount"] for payment in first] == ["3.15", "1.00", "0.00"]
    assert office.run() == []
    office.owes("roads", {"ann": "2.00"})
    assert_add_up(first + office.run(), office.accepted())
    assert [line.split()[0] for line in office.payout("--list").splitlines()] == ["run", "1", "2"]


def test_currencies_stay_apart_and_keep_their_minor_units(office):
    office.owes("a", {"ann": "1.10"})
    office.owes("b", {"ann": "0.0015"}, decimals=4)
    office.owes("c", {"ann": "500"}, currency="JPY")
    office.owes("d", {"ann": "0.125"}, currency="KWD", decimals=3)
    assert office.pays() == [
        ("ann", "1.1015", "EUR"),
        ("ann", "500", "JPY"),
        ("ann", "0.125", "KWD"),
    ]


def test_small_balances_are_carried_over(office):
    minimums = ["--minimum", "5", "--minimum", "600 jpy"]
    office.owes("a", {"ann": "4.99", "bob": "5.00"})
    office.owes("b", {"bob": "500"}, currency="JPY")
    assert office.pays(*minimums) == [("bob", "5.00", "EUR")]
    assert "4.99 EUR, 500 JPY" in office.said
    office.owes("c", {"ann": "0.01"})
    assert office.pays(*minimums) == [("ann", "5.00", "EUR")]
    assert office.pays() == [("bob", "500", "JPY")]


@pytest.mark.parametrize("minimum", ["-1", "NaN", "1,50", "5 euros", "1e3"])
def test_a_minimum_must_be_an_amount(office, minimum):
    assert "such as 5.00" in office.payout("--dry-run", "--minimum", minimum, status=2)


def test_a_dry_run_records_and_writes_nothing(office):
    office.owes("a", {"ann": "1.00"})
    assert "would pay 1.00 EUR" in office.payout("--dry-run", "--out", office.folder / "x.json")
    assert [path.name for path in office.folder.iterdir()] == ["data"]
    office.run()
    office.owes("b", {"bob": "2.00"})
    before = office.store.read_bytes()
    assert "Run 2 would pay 2.00 EUR" in office.payout("--dry-run")
    assert office.store.read_bytes() == before


@pytest.mark.parametrize("suffix", ["json", "csv"])
def test_a_run_is_written_again_with_no_journal(office, suffix):
    office.owes("a", {"ann": "1.00", "bob": "2.00"})
    first = office.file(suffix)
    office.owes("b", {"ann": "3.00"})
    office.run()
    office.loses_its_journal()
    assert office.file(suffix, "--run", 1).read_bytes() == first.read_bytes()
    assert "send it only once" in office.said
    assert "has no run 3" in office.payout("--run", 3, "--out", first, status=1)


def test_a_returned_payment_is_owed_again_exactly_once(office):
    office.owes("a", {"ann": "1.00", "bob": "2.00"})
    first = office.run()
    ann = first[0]["id"]
    office.payout("--returned", ann, "--dry-run")
    assert "no run of this store" in office.payout("--returned", ann, "--returned", "x", status=1)
    assert office.run() == []
    assert "owed again" in office.payout("--returned", ann.replace("-", "").upper())
    (again,) = office.run()
    assert again | {"id": ann} == first[0] and again["id"] != ann
    assert "returned before" in office.payout("--returned", ann)
    assert office.run() == []
    office.payout("--returned", again["id"])
    assert office.pays() == [("ann", "1.00", "EUR")]
    assert office.run("--run", 1) == [each | {"returned": each["id"] == ann} for each in first]
    assert "1.00 EUR of it was returned" in office.said and "'ann'" in office.said
    rows = csv.DictReader(office.file("csv", "--run", 1).read_text("utf-8-sig").splitlines())
    assert [(row["user"], row["returned"]) for row in rows] == [("ann", "true"), ("bob", "false")]


def test_a_return_leaves_the_payees_other_currency_paid(office):
    office.owes("a", {"ann": "1.00"})
    office.owes("b", {"ann": "500"}, currency="JPY")
    euros, _yen = office.run()
    office.payout("--returned", euros["id"])
    assert office.pays() == [("ann", "1.00", "EUR")]
    assert [each["returned"] for each in office.run("--run", 1)] == [True, False]


def test_a_cancelled_run_is_owed_again_exactly_once(office):
    office.owes("a", {"ann": "1.00", "bob": "2.00"})
    first = office.run()
    office.payout("--returned", first[0]["id"])
    assert office.pays() == [("ann", "1.00", "EUR")]
    office.payout("--cancel", 1, "--dry-run")
    assert office.pays() == []
    assert "2.00 EUR is owed again" in office.payout("--cancel", 1)
    (again,) = office.run()
    assert again["user"] == "bob" and again["id"] != first[1]["id"]
    assert "cancelled before" in office.payout("--cancel", 1)
    assert "returned before" in office.payout("--returned", first[1]["id"])
    assert office.pays() == [] and "(cancelled)" in office.payout("--list")
    assert "has no run 9" in office.payout("--cancel", 9, status=1)


def test_until_leaves_later_decisions_for_another_run(office):
    office.owes("a", {"ann": "1.00"}, at="2020-03-31T23:59:59.999")
    office.owes("b", {"ann": "2.00", "bob": "4.00"}, at="2020-04-01")
    office.payee("debit", "ann", "0.25EUR", "--reason", "entered long after")
    assert office.pays("--until", "2020-03-31") == [("ann", "0.75", "EUR")]
    assert office.pays("--until", "2020-04-01T01:59+02:00") == []
    assert "2027-03-31" in office.payout("--dry-run", "--until", "01/04/2020", status=2)
    assert office.pays() == [("ann", "2.00", "EUR"), ("bob", "4.00", "EUR")]


def test_the_runs_are_listed_in_the_format_asked_for(office):
    office.owes("a", {"ann": "1.00", "bob": "2.00"})
    office.payout("--returned", office.run()[0]["id"])
    (run,) = json.loads(office.payout("--list", "--format", "json"))
    assert (run["run"], run["total"], run["returned"]) == (1, {"EUR": "3.00"}, {"EUR": "1.00"})
    (row,) = csv.DictReader(office.payout("--list", "--format", "csv").splitlines())
    assert (row["payments"], row["total"], row["state"]) == ("2", "3.00 EUR", "written")


@pytest.mark.parametrize("minimum", ["10USDC", "10usdc", "10 USDC"])
def test_a_minimum_may_name_any_currency_that_a_campaign_may(office, minimum):
    office.owes("a", {"ann": "9.00", "bob": "10.00"}, currency="USDC", decimals=2)
    assert office.pays("--minimum", minimum) == [("bob", "10.00", "USDC")]
    assert "nothing was ever owed" in office.payout("--dry-run", "--minimum", "10USCD")


def test_a_lost_store_makes_the_same_ids_again(office):
    office.owes("a", {"ann": "1.00"})
    first = office.run()
    office.store.unlink()
    assert office.run() == first and "no run yet" in office.said


def test_payees_that_look_alike_are_named_and_never_merged(office):
    names = ["Ann", "an\u200bn", "ann", "ann "]
    office.owes("a", dict.fromkeys(names, "1.00"))
    assert sorted(user for user, *_ in office.pays()) == sorted(names)
    assert office.said.count("look alike") == 3 and '"ann\\u0020"' in office.said


def test_names_stay_text_in_a_spreadsheet_and_on_a_terminal(office):
    office.owes("a", {"=1+1": "1.00", "007": "2.00", "\x1b[2J": "3.00"})
    assert "\x1b" not in office.payout("--dry-run")
    payees = office.payees(f"user,name,iban\n'=1+1,@SUM(A1),{IBANS[0]}\n'007,Bond,{IBANS[1]}\n")
    with office.file("csv", *payees).open(encoding="utf-8-sig", newline="") as file:
        rows = [(r["user"], r["name"], r["amount"], r["wins"]) for r in csv.DictReader(file)]
    assert rows == [("'007", "Bond", "2.00", "1"), ("'=1+1", "'@SUM(A1)", "1.00", "1")]
    assert "\x1b" not in office.said


def test_the_format_follows_the_name_unless_it_is_given(office):
    office.owes("a", {"ann": "1.00"})
    assert "--format" in office.payout("--out", office.folder / "run.txt", status=2)
    assert json.loads(office.file("txt", "--format", "JSON").read_text())[0]["user"] == "ann"
    assert office.file("CSV").read_text("utf-8-sig") == "id,user,currency,amount,wins\n"
