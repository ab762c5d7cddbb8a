import csv
import io
import json

import pytest
from msgspec.structs import replace

from tests.support.commands import invoke
from tests.support.journals import write_journal
from tests.support.service import json_lines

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
