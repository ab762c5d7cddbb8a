"""Credits, debits, holds, statements and erasure."""

import csv
import json
from collections import Counter
from decimal import Decimal
from random import Random

import pytest

from streamauction.paying.payout import run_files
from tests.paying.office import DEBTOR, IBANS

WHY = "--reason", "a test"
SUMS = "opening", "earned", "credited", "debited", "paid", "owed"


def sums(row):
    return " ".join(row[name] for name in SUMS)


def test_a_credit_and_a_debit_join_the_next_payment_once(office):
    office.owes("a", {"ann": "1.00"})
    office.payee("credit", "ann", "6EUR", *WHY, "--id", "ticket-1")
    assert "is a new store" in office.said
    assert "Nothing changed" in office.payee("credit", "ann", "6.00 eur", *WHY, "--id", "ticket-1")
    refusal = office.payee("debit", "ann", "6.00EUR", *WHY, "--id", "ticket-1", status=1)
    assert "a credit of 6.00 EUR to 'ann'" in refusal
    office.payee("debit", "ann", "0.50EUR", *WHY, "--id", "a#2")
    office.payee("credit", "bob", "500JPY", *WHY)
    ann, bob = office.run()
    assert (ann["amount"], ann["corrections"]) == ("6.50", ["ticket-1", "a#2"])
    assert ann["decisions"] == [row["id"] for row in office.accepted()]
    assert (bob["amount"], bob["decisions"], len(bob["corrections"])) == ("500", [], 1)
    assert office.run() == []
    rows = csv.DictReader(office.file("csv", "--run", 1).read_text("utf-8-sig").splitlines())
    assert [(row["wins"], row["corrections"]) for row in rows] == [("1", "2"), ("0", "1")]


def test_a_balance_below_zero_is_carried_and_never_paid(office):
    office.owes("a", {"ann": "1.00"})
    office.run()
    office.payee("debit", "ann", "3.00EUR", *WHY)
    office.owes("b", {"ann": "2.00"})
    assert office.pays() == [] and "-1.00 EUR" in office.said
    office.owes("c", {"ann": "5.00"})
    assert office.pays() == [("ann", "4.00", "EUR")]


def test_a_held_payee_is_in_no_run_and_stays_owed(office):
    office.owes("a", {"ann": "1.00", "bob": "2.00"})
    office.payee("hold", "ann", "--reason", "odd readings")
    assert office.pays() == [("bob", "2.00", "EUR")] and "held (odd readings)" in office.said
    assert [(row["owed"], row["held"]) for row in office.statement()] == [
        ("1.00", True),
        ("0.00", False),
    ]
    assert "is not held" in office.payee("release", "bob")
    office.payee("release", "ann")
    assert office.pays() == [("ann", "1.00", "EUR")]


@pytest.mark.parametrize("amount", ["6", "0EUR", "6,00EUR", "EUR", "1e3", "NaNEUR", "1.000EUR"])
def test_a_doubtful_amount_is_refused(office, amount):
    office.payee("credit", "ann", amount, *WHY, status=1 if amount == "1.000EUR" else 2)
    office.owes("a", {"ann": None})
    assert office.pays() == []


def test_a_slip_in_a_name_or_a_currency_is_pointed_out(office):
    office.owes("a", {"ann": "1.00"})
    office.run()
    assert 'has one named "ann"' in office.payee("hold", "Ann", *WHY)
    assert "only EUR so far" in office.payee("debit", "ann", "1.00ERU", *WHY)
    assert "no payee named 'bob'" in office.payee("erase", "bob", status=1)
    assert "no payee named 'bob'" in office.payee("statement", "bob", status=1)


def test_a_statement_covers_its_days_and_lists_one_users_entries(office):
    for name, day in [("a", "2020-01-31T23:59"), ("b", "2020-02-01"), ("c", "2020-03-01")]:
        office.owes(name, {"ann": "1.00", "bob": "2.00"}, at=day)
    office.payout("--returned", office.run("--until", "2020-02-29")[1]["id"])
    office.payee("credit", "ann", "6.00EUR", "--reason", "=1+1", "--id", "k")
    before = office.store.read_bytes()
    february = office.statement("--from", "2020-02-01", "--until", "2020-02-29")
    assert sums(february[0]) == "1.00 1.00 0.00 0.00 0.00 2.00"
    assert list(map(sums, office.statement("--from", "2020-03-01"))) == [
        "2.00 1.00 6.00 0.00 2.00 7.00",
        "4.00 2.00 0.00 0.00 0.00 6.00",
    ]
    (bob,) = office.statement("bob")
    assert [entry["kind"] for entry in bob["entries"]] == [*["decision"] * 3, "returned"]
    office.payee("statement", "ann", "--data", office.data, "--out", out := office.folder / "s.csv")
    total, *entries = csv.DictReader(out.read_text("utf-8-sig").splitlines())
    assert total["owed"] == "7.00"
    assert [(e["kind"], e["amount"], e["reason"]) for e in entries[-2:]] == [
        ("payment", "2.00", ""),
        ("credit", "6.00", "'=1+1"),
    ]
    assert office.store.read_bytes() == before


def test_after_erasure_no_byte_holds_the_name_or_the_iban(office):
    table = f"user,name,iban,town,country\nann,Zoë Quixley,{IBANS[0]},Ulmville,DE\n"
    table += "".join(f"u{n},Other {n},{IBANS[1]},,\n" for n in range(300))
    payees = office.payees(table)
    for name, suffix in [("a", "xml"), ("b", "json"), ("c", "csv")]:
        office.owes(name, dict.fromkeys(["ann", *(f"u{n}" for n in range(300))], "1.00"))
        office.file(suffix, *payees, *DEBTOR)
    office.owes("d", {"u1": "1.00"})
    without_her = office.file("xml", *payees, *DEBTOR)
    office.payee("credit", "ann", "2.00EUR", "--reason", "Ms Quixley rang")
    office.payee("debit", "u1", "1.00EUR", "--reason", "meant for DE89 3704 0044 0532 0130 00")
    assert "2.00 EUR" in office.payee("erase", "ann", status=1) and "--force" in office.said
    before = list(map(sums, office.statement()))

    def found():
        held = b"".join(file.read_bytes() for file in office.folder.glob("runs.db*"))
        return [word for word in ("Quixley", IBANS[0], "3704 0044", "Ulm") if word.encode() in held]

    assert len(found()) == 4
    office.payee("erase", "ann", "--force")
    assert not found()
    assert list(map(sums, office.statement())) == before
    refusal = office.payout("--run", 1, "--out", office.folder / "again.xml", status=1)
    assert "who was erased" in refusal
    ann, other, *_ = csv.DictReader(office.file("csv", "--run", 1).read_text().splitlines())
    assert (ann["amount"], ann["iban"], other["iban"]) == ("1.00", "", IBANS[1])
    assert office.file("xml", "--run", 4).read_bytes() == without_her.read_bytes()


class Story:
    """Random commands, beside books that are kept by hand from the files that appear."""

    USERS, CURRENCIES = ("ann", "bob", "cy"), ("EUR", "USD")

    def __init__(self, office, monkeypatch, seed):
        self.office, self.monkeypatch, self.draw = office, monkeypatch, Random(seed)
        self.books = {name: Counter() for name in ("earned", "credited", "debited")}
        self.held, self.keys, self.steps = set(), {}, 0
        self.standing = {}
        """The payments of each run that were not taken back."""
        self.table = "user,name,iban\n" + "".join(f"{u},{u},{IBANS[0]}\n" for u in self.USERS)
        self.decide()
        self.run()

    def decide(self):
        currency = self.draw.choice(self.CURRENCIES)
        wins = {
            u: f"{self.draw.randrange(4000) / 1000:.3f}" for u in self.draw.sample(self.USERS, 2)
        }
        self.office.owes(f"c{self.steps}", wins, currency=currency, decimals=3)
        self.books["earned"].update({(u, currency): Decimal(won) for u, won in wins.items()})

    def correct(self):
        kind, currency = self.draw.choice(["credit", "debit"]), self.draw.choice(self.CURRENCIES)
        key, amount = f"k{self.draw.randrange(12)}", Decimal(self.draw.randrange(1, 600)) / 100
        if key not in self.keys:
            self.keys[key] = kind, user = kind, self.draw.choice(self.USERS)
            self.keys[key] += (f"{amount}{currency}",)
            self.books[f"{kind}ed"][user, currency] += amount
        self.office.payee(*self.keys[key], *WHY, "--id", key)

    def hold_or_release(self):
        self.held ^= {user := self.draw.choice(self.USERS)}
        self.office.payee(*(("hold", user, *WHY) if user in self.held else ("release", user)))

    def run(self, crash_before=None):
        out = self.office.folder / f"{self.steps}.{self.draw.choice(['json', 'xml'])}"
        options = ["--out", out, "--minimum", self.draw.choice([0, 3]), *DEBTOR]
        options += self.office.payees(self.table)
        if crash_before:
            with self.monkeypatch.context() as patch, pytest.raises(Crash):
                patch.setattr(run_files, crash_before, crash)
                self.office.payout(*options)
                crash()  # Nothing was to be paid.
        if not crash_before or "interrupted" in self.office.payout("--list"):
            self.office.payout(*options)
        for run in json.loads(self.office.payout("--list", "--format", "json")):
            if run["run"] not in self.standing:
                assert run["file"] == str(out) and out.exists()
                payments = self.standing[run["run"]] = self.office.run("--run", run["run"])
                assert all(Decimal(each["amount"]) >= 0 for each in payments)
                assert not self.held & {each["user"] for each in payments}

    def crash(self):
        self.run(self.draw.choice(["_hand_out", "_fill", "put_in_place", "_note_written"]))

    def take_back(self):
        if payments := self.draw.choice([[], *self.standing.values()]):
            self.office.payout("--returned", payments.pop(self.draw.randrange(len(payments)))["id"])

    def cancel(self):
        if self.standing:
            self.office.payout("--cancel", number := self.draw.choice([*self.standing]))
            self.standing[number] = []

    def step(self):
        self.steps += 1
        acts = self.decide, self.correct, self.hold_or_release, self.run, self.crash
        self.draw.choices([*acts, self.take_back, self.cancel], [4, 4, 1, 2, 2, 2, 1])[0]()

    def check(self):
        """Returns what is owed."""
        payments = [payment for run in self.standing.values() for payment in run]
        debts = [debt for each in payments for debt in each["decisions"] + each["corrections"]]
        assert len(debts) == len(set(debts))
        paid = Counter()
        for payment in payments:
            paid[payment["user"], payment["currency"]] += Decimal(payment["amount"])
        rows = {(row["user"], row["currency"]): row for row in self.office.statement()}
        assert rows.keys() == {payee for book in self.books.values() for payee in book}
        for payee, row in rows.items():
            earned, credited, debited = (book[payee] for book in self.books.values())
            expected = 0, earned, credited, debited, paid[payee]
            assert [Decimal(row[n]) for n in SUMS] == [
                *expected,
                earned + credited - debited - paid[payee],
            ]
        return [Decimal(row["owed"]) for row in rows.values()]


class Crash(BaseException):
    """No handler gets to tidy up, and what is not committed is lost."""


def crash(*_):
    raise Crash


@pytest.mark.parametrize("seed", range(4))
def test_any_mix_of_entries_runs_and_crashes_balances(office, monkeypatch, seed):
    story = Story(office, monkeypatch, seed)
    for _ in range(40):
        story.step()
        story.check()
    for user in story.held:
        office.payee("release", user)
    story.standing[None] = office.run()
    # Only a balance below zero, or the fraction of a cent that awaits a payment, may be left.
    assert max(story.check()) < Decimal("0.01")
