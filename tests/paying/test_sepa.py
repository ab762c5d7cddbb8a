"""The bank file, and the table of payees."""

import re
from decimal import Decimal
from functools import cache
from importlib.resources import files
from xml.etree import ElementTree

import pytest
from xmlschema import XMLSchema

from streamauction.paying.payout import accounts
from tests.paying.office import DEBTOR, IBANS

TABLE = f"user,name,iban,bic\nann,Zoë Müller,{IBANS[0]},COBADEFFXXX\nbob,Bob,{IBANS[1]},\n"


@cache
def schema():
    return XMLSchema(str(files("sepaxml") / "schemas/pain.001.001.09.xsd"))


def texts(file, path):
    return [
        each.text for each in ElementTree.parse(file).iterfind(".//" + path.replace("~", "{*}"))
    ]


def bank_file(office, table, *arguments):
    file = office.file("xml", *office.payees(table), *DEBTOR, *arguments)
    schema().validate(str(file))
    amounts = texts(file, "~InstdAmt")
    assert texts(file, "~NbOfTxs") == 2 * [str(len(amounts))]
    assert texts(file, "~CtrlSum") == 2 * [str(sum(map(Decimal, amounts)))]
    return file


def transfers(file):
    return list(zip(texts(file, "~CdtrAcct/~Id/~IBAN"), texts(file, "~InstdAmt"), strict=True))


def test_any_name_passes_the_schema_in_the_banks_letters(office):
    names = [
        "Zoë Müller-Straße",
        "Иван Петров",
        "王小明",
        "<b>A & B</b>",
        "щ" * 300,
        "\ue000",
        "\x07x",
    ]
    office.owes("a", {f"u{n}": "1.00" for n in range(len(names))})
    table = "user,name,iban\n" + "".join(f"u{n},{x},{IBANS[0]}\n" for n, x in enumerate(names))
    options = ["--reference", "Obrigado, João! " * 20, "--debtor-bic", "bkauatww"]
    file = bank_file(office, table, *options, "--execution-date", "2031-02-03")
    written = texts(file, "~Cdtr/~Nm")
    assert written[:4] == ["Zoe Muller-Strasse", "Ivan Petrov", "WangXiaoMing", "b A + B /b"]
    for name in written + texts(file, "~Dbtr/~Nm"):
        assert re.fullmatch(r"[A-Za-z0-9/?:().,'+ -]{1,70}", name)
    assert texts(file, "~Dt") == ["2031-02-03"]


def test_a_bank_file_comes_out_the_same_whatever_has_changed(office):
    office.owes("a", {"ann": "1.00", "bob": "2.00"})
    first = bank_file(office, TABLE)
    office.owes("b", {"ann": "1.00", "bob": "2.00"})
    second = bank_file(office, TABLE.replace(IBANS[0], IBANS[2]))
    assert office.file("xml", "--run", 1).read_bytes() == first.read_bytes()
    for tag in ("~MsgId", "~PmtInfId", "~EndToEndId"):
        assert not set(texts(first, tag)) & set(texts(second, tag))
    as_json = office.run("--run", 1)
    assert [each["id"].replace("-", "") for each in as_json] == texts(first, "~EndToEndId")
    office.payout("--returned", texts(first, "~EndToEndId")[0])
    assert transfers(bank_file(office, TABLE)) == [(IBANS[0], "1.00")]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("", "has no such user"),
        ("cy,Cy,,", "line 4: there is no IBAN"),
        ("cy,Cy,DE89370400440532013001,", "is wrong"),
        ("cy,Cy,DE8937040044053201300\u0660,", "is wrong"),
        ("cy,Cy,BR1800360305000010009795493C1,", "outside the SEPA area"),
        (f"cy,Cy,{IBANS[2]},ABN", "the BIC 'ABN' is wrong"),
        (f"cy,Cy,{IBANS[2]},\ncy,Cy,{IBANS[1]},", "lines 4 and 5 give different IBANs"),
        (f"Cy,Cy,{IBANS[2]},", "has no such user"),
    ],
)
def test_a_payee_with_no_sound_account_is_named_and_stays_owed(office, rows, cause):
    office.owes("a", {"ann": "1.00", "cy": "3.00"})
    assert transfers(bank_file(office, TABLE + rows)) == [(IBANS[0], "1.00")]
    assert '"cy" stays owed 3.00 EUR' in office.said and cause in office.said
    assert transfers(bank_file(office, f"{TABLE}cy,Cy,{IBANS[2]}")) == [(IBANS[2], "3.00")]


@pytest.mark.parametrize("user", ["ann ", "an\u200bn", "'007", "e\u0301", "ann\\u0020"])
def test_a_look_alike_gets_only_the_account_under_its_own_spelling(office, user):
    office.owes("a", {user: "1.00"})
    table = f"{TABLE}'007,Bond,{IBANS[0]}\né,E,{IBANS[0]}\n"
    assert not office.file("xml", *office.payees(table), *DEBTOR).exists()
    spelling = re.search(r'"(.*)" stays owed', office.said)[1]
    assert transfers(bank_file(office, f"{table}{spelling},X,{IBANS[2]}")) == [(IBANS[2], "1.00")]


def test_what_a_transfer_cannot_carry_stays_owed(office):
    office.owes("a", {"ann": "0.00", "bob": "1.00", "cy": "1000000000.00"})
    office.owes("b", {"bob": "500"}, currency="JPY")
    assert transfers(bank_file(office, f"{TABLE}cy,Cy,{IBANS[2]}")) == [(IBANS[1], "1.00")]
    assert "more than a SEPA transfer" in office.said
    office.owes("c", {"ann": "2.00"})
    assert [(p["amount"], len(p["decisions"])) for p in office.run()] == [
        *[("2.00", 2), ("500", 1), ("1000000000.00", 1)]
    ]


def test_fractions_of_a_cent_are_paid_once_they_add_up(office):
    office.owes("a", {"ann": "1.006"}, decimals=3)
    first = bank_file(office, TABLE)
    office.owes("b", {"ann": "1.007"}, decimals=3)
    second = bank_file(office, TABLE)
    assert texts(first, "~InstdAmt") + texts(second, "~InstdAmt") == ["1.00", "1.01"]
    office.payout("--returned", texts(first, "~EndToEndId")[0])
    assert office.pays() == [("ann", "1.003", "EUR")]


@pytest.mark.parametrize(
    "table",
    [
        TABLE.encode("utf-16"),
        TABLE.replace(",", ";").replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        "Payees of 2027\n" + TABLE.replace("user,name,iban,bic", "User ID,Full name,IBAN,SWIFT"),
        TABLE.replace(IBANS[0], "iban de89 3704\xa00044 0532 0130 00").replace(",\n", ",n/a\n"),
        TABLE + TABLE,
    ],
    ids=["utf-16", "spreadsheet", "titles", "as on paper", "joined"],
)
def test_a_table_is_read_as_people_save_it(office, table):
    office.owes("a", {"ann": "1.00", "bob": "2.00"})
    assert [(p["name"], p["iban"], p["bic"]) for p in office.run(*office.payees(table))] == [
        ("Zoë Müller", IBANS[0], "COBADEFFXXX"),
        ("Bob", IBANS[1], None),
    ]


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (TABLE.encode("cp1252"), "line 2: 'Zo� M�ller' is not UTF-8"),
        (TABLE.replace("Zoë Müller", "Müller, Zoë"), "line 2: has 5 cells"),
        ("name,iban\n", "needs columns named user and iban"),
    ],
)
def test_a_doubtful_table_stops_the_run(office, table, cause):
    office.owes("a", {"ann": "1.00"})
    assert cause in office.payout("--out", office.folder / "x.csv", *office.payees(table), status=1)
    assert not office.store.exists()


def test_what_a_bank_file_needs_is_named(office, monkeypatch):
    office.owes("a", {"ann": "1.00"})
    options = ["--out", office.folder / "x.xml", *office.payees(TABLE)]
    assert "--debtor-iban" in office.payout(*options, status=2)
    assert "debtor's account" in office.payout(*options, *DEBTOR, "--debtor-iban", "DE1", status=1)
    office.run()
    assert "not made as a bank file" in office.payout("--run", 1, *options, status=1)
    monkeypatch.setattr(accounts, "find_spec", lambda name: None)
    assert "install streamauction[sepa]" in office.payout(*options, *DEBTOR, status=1)
