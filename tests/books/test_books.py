import csv
import io
import json
import re
from contextlib import closing

import pytest
from msgspec.structs import replace

from streamauction.auction.events import Closed
from streamauction.journal.store import Journal
from tests.books.lives import Life
from tests.support.commands import invoke
from tests.support.journals import write_journal
from tests.support.service import json_lines
from tests.support.terminal import on_a_terminal

BIDS = [("ann", 3, ["a"]), ("al", 4, ["a"]), ("bob", 9, ["c"]), ("cy", 2, ["a"]), ("di", 1, ["b"])]
TERMS = {"mechanism": "online-smart", "observe": 2, "budget": 8}


@pytest.fixture
def data(tmp_path):
    return ["--data", write_journal(tmp_path, [*BIDS, ("ed", 3, ["c"])], **TERMS)]


def test_the_ledger_gives_decisions_totals_and_the_trace(data):
    rows = list(csv.DictReader(io.StringIO(invoke("ledger", *data).stdout)))
    assert [row["payment"] for row in rows] == ["", "", "", "3.00", "5.00", ""]
    assert json.loads(invoke("ledger", "c", "--totals", "--format", "json", *data).stdout) == [
        {"user": "cy", "currency": "EUR", "total": "3.00", "wins": 1},
        {"user": "di", "currency": "EUR", "total": "5.00", "wins": 1},
    ]
    trace = json_lines(invoke("ledger", "--format", "trace", *data).stdout)
    assert [(a["user"], float(a["bid"]), a["tasks"]) for a in trace[:5]] == BIDS


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    safe = {
        "=1+1": "'=1+1",
        " @SUM(A1)": "' @SUM(A1)",
        "+351912": "'+351912",
        "-2": "'-2",
        "007": "'007",
        "1234567890123456": "'1234567890123456",
        "x;=1+1": "x;'=1+1",
        "'quoted": "''quoted",
        'José, "Zé"': 'José, "Zé"',
        "17": "17",
    }
    write_journal(tmp_path, [(user, 1, []) for user in safe])
    invoke("ledger", "--data", tmp_path, "--out", tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_bytes().decode()
    assert text.startswith("\ufeffcampaign,")
    assert [row["user"] for row in csv.DictReader(io.StringIO(text))] == list(safe.values())
    exact = json.loads(invoke("ledger", "--data", tmp_path, "--format", "json").stdout)
    assert [row["user"] for row in exact] == list(safe)


@pytest.mark.parametrize(
    ("user", "words"),
    [
        ("ann", "was observing"),
        ("bob", "worth only 4.00 EUR"),
        ("cy", "won with a bid of 2.00 EUR, and is paid 3.00 EUR."),
        ("di", "paid 5.00 EUR, all that was left of the budget"),
        ("ed", "only 0.00 EUR was left of the budget"),
    ],
)
def test_explain_says_why(data, user, words):
    assert words in invoke("explain", "c", user, *data).stdout


def test_what_is_not_there_is_named(data, tmp_path):
    assert "no bid" in invoke("explain", "c", "nobody", *data, status=1).stderr
    assert "no campaign named 'x'" in invoke("ledger", "x", *data, status=1).stderr
    assert "no journal in" in invoke("verify", "--data", tmp_path / "none", status=1).stderr
    assert "already holds" in invoke("backup", tmp_path, *data, status=1).stderr


@pytest.mark.parametrize("mechanism", ["online-smart", "adaptive", "smart", "vcg"])
def test_verify_confirms_an_honest_journal(tmp_path, mechanism):
    write_journal(tmp_path, BIDS, mechanism=mechanism, observe=1)
    assert "all 5 decisions confirmed" in invoke("verify", "--data", tmp_path).stdout


FORGERIES = {
    "has payment 4.00": lambda e: replace(e, body=e.body.replace("3.00", "4.00")),
    "booked otherwise": lambda e: replace(e, payment=400),
    "has accepted True": lambda e: replace(e, bid=replace(e.bid, amount=900)),
    "is missing": lambda e: None,
}


@pytest.mark.parametrize("words", FORGERIES)
def test_verify_finds_a_forged_entry(tmp_path, words):
    def forge(event):
        return FORGERIES[words](event) if getattr(event, "seq", None) == 4 else event

    write_journal(tmp_path, BIDS, forge, **TERMS)
    assert words in invoke("verify", "--data", tmp_path, status=1).stdout


def test_verify_finds_that_the_last_entry_is_gone(tmp_path):
    write_journal(tmp_path, BIDS, lambda event: None if isinstance(event, Closed) else event)
    assert "lacks its last entry (closed)" in invoke("verify", "--data", tmp_path, status=1).stdout


def test_a_payees_wins_add_up_over_campaigns_but_not_over_currencies(tmp_path):
    with closing(Journal.durable(tmp_path)) as journal:
        for name, currency, value in [("x", "EUR", 10), ("y", "EUR", 3), ("z", "JPY", 8)]:
            terms = {"currency": currency, "mechanism": "half-marginal", "tasks": {"a": value}}
            life = Life(journal, {"campaign": name, **terms})
            life.take(0, {"campaign": name, "user": "ann", "bid": 1, "tasks": ["a"]})
        journal.commit()
    totals = invoke("ledger", "--totals", "--data", tmp_path).stdout.splitlines()
    assert totals[1:] == ["ann,EUR,6.50,2", "ann,JPY,4,1"]


def test_the_ledger_of_a_campaign_of_the_first_release_keeps_its_bytes(tmp_path):
    write_journal(tmp_path, BIDS[:1])
    ledger, totals = (invoke("ledger", *more, "--data", tmp_path) for more in ([], ["--totals"]))
    assert re.sub(rb"[0-9a-f-]{36}", b"ID", ledger.stdout_bytes) == (
        b"campaign,seq,id,user,accepted,payment,currency,reason,bid,price,phase,rule,gateway,time"
        b"\r\nc,1,ID,ann,true,5.00,EUR,selected,3.00,5.00,deciding,posted price,gateway,"
        b"1970-01-01T00:00:00.000Z\r\n"
    )
    assert (totals.stdout, totals.stderr) == ("user,currency,total,wins\nann,EUR,5.00,1\n", "")


def test_the_name_of_the_file_gives_the_format(data, tmp_path):
    invoke("ledger", *data, "--out", tmp_path / "pay.JSON")
    assert len(json.loads((tmp_path / "pay.JSON").read_text())) == 6
    assert "no .xlsx file" in invoke("ledger", *data, "--out", tmp_path / "a.xlsx", status=2).stderr
    assert not (tmp_path / "a.xlsx").exists()
    invoke("ledger", *data, "--out", tmp_path / "a.jsonl", "--format", "trace")
    assert len(json_lines((tmp_path / "a.jsonl").read_text())) == 6


@pytest.mark.parametrize(
    ("terms", "bids", "words"),
    [
        ({}, [("x", 1, ["a"]), ("ann", 1, ["a"])], "earlier wins cover its tasks"),
        ({}, [("ann", 1, ["elsewhere"])], "names none of the campaign's tasks"),
        ({"budget": 0}, [("ann", 1, ["a"])], "only 0.00 EUR was left of the budget"),
        ({"budget": 7}, [("ann", 8, ["a"])], "the price for its tasks was 5.00 EUR"),
        (
            {"mechanism": "tariff", "tasks": {"a": "0.10"}, "closes_at": "2999-01-01T00:00Z"},
            [("ann", "0.01", ["a"])],
            "would add 0.10 EUR, but tariff then offered nothing",
        ),
        (
            {"mechanism": "online-smart", "observe": 2},
            [("x", 0, ["a"]), ("y", 1, ["a"]), ("ann", 1, ["a"])],
            "would add 10.00 EUR, but observed bids",
        ),
        (
            {"mechanism": "m-sensing"},
            [("ann", 9, ["a", "c"]), ("x", 1, ["a"])],
            "beside them it adds 4.00 EUR",
        ),
    ],
)
def test_explain_gives_the_true_cause_of_a_loss(tmp_path, terms, bids, words):
    write_journal(tmp_path, bids, **terms)
    assert words in invoke("explain", "c", "ann", "--data", tmp_path).stdout


@pytest.mark.parametrize(
    "command",
    [
        ["ledger"],
        ["ledger", "--totals", "--format", "json"],
        ["ledger", "--format", "trace"],
        ["explain", "c", "\x1b[2J\x9b2J\u202e"],
        ["explain", "c", "\x1b[2J\x9b2J\u202e", "--json"],
    ],
)
def test_no_name_drives_a_terminal_or_hides_on_it(tmp_path, command):
    write_journal(tmp_path, [("\x1b[2J\x9b2J\u202e", 1, ["a"]), ("\u0430nn ", 1, ["b"])])
    shown = on_a_terminal(*command, "--data", tmp_path).decode()
    assert shown.isascii() and "\x1b" not in shown and "\\u202e" in shown
    assert command[0] == "explain" or '\\u0430nn "' in shown
