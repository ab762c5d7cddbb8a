"""Ordinary tables of payees pay the right people, or are asked about."""

from pathlib import Path

import pytest

from tests.paying.office import DEBTOR, IBANS
from tests.paying.test_sepa import bank_file, texts, transfers

DE, FR, NL = IBANS
CH = "CH9300762011623852957"
WINS = {"ann": "2.00", "bob": "3.00", "1": "4.00", "2": "5.00", "0042": "7.00"}


@pytest.fixture
def office(office):
    office.owes("pay", WINS | {"356938035643809": "8.00"})
    return office


def sample(name):
    return (Path(__file__).parent / f"payees/{name}.csv").read_bytes()


def paid(office, table, *options):
    file = bank_file(office, table, *options)
    return [
        (name, *transfer)
        for name, transfer in zip(texts(file, "~Cdtr/~Nm"), transfers(file), strict=True)
    ]


def refusal(office, table, *options):
    out = office.folder / "refused.xml"
    said = office.payout("--out", out, *office.payees(table), *DEBTOR, *options, status=1)
    assert not out.exists()
    return said


@pytest.mark.parametrize(
    ("table", "payments"),
    [
        (sample("3-holder"), [("Maria Young", DE, "2.00")]),
        (sample("3-first-last"), [("Al One", DE, "4.00")]),
        (sample("10-german"), [("Anna Beispiel", DE, "2.00")]),
        (sample("10-pasted"), [("Ann Example", DE, "2.00")]),
        (f"user,name,Account holder,iban\nann,Ann Young,,{DE}", [("Ann Young", DE, "2.00")]),
        (f"Nr;Benutzer;Name;Vorname;IBAN\n1;ann;Roth;Anna;{DE}", [("Anna Roth", DE, "2.00")]),
        (f"user,Name,First name,iban\nann,Ann Young,Ann,{DE}", [("Ann Young", DE, "2.00")]),
        (f"Utilisateur,Nom,Prénom,IBAN\nann,Roux,Anne,{FR}", [("Anne Roux", FR, "2.00")]),
        (
            f"ID,User ID,Name,IBAN\n1,2,Bea,{NL}\n2,1,Al,{DE}",
            [("Al", DE, "4.00"), ("Bea", NL, "5.00")],
        ),
        (f"ID,Participant,Holder,IBAN\nann,Ann Young,A Young,{DE}", [("A Young", DE, "2.00")]),
        (f"# user,name,iban\nann,Ann,{DE}", [("Ann", DE, "2.00")]),
        (f"ID,Name,E-mail,IBAN\n1,Al,al@example.org,{DE}", [("Al", DE, "4.00")]),
        (f"User ID,Participant,Holder,IBAN\n1,Al One,A One,{DE}", [("A One", DE, "4.00")]),
        (f"user,name,Name on bank account,iban\nann,Ann,Maria,{DE}", [("Maria", DE, "2.00")]),
        (f"user,name,Account holder?,iban\nann,Ann,yes,{DE}", [("Ann", DE, "2.00")]),
        (f"Nom d'utilisateur;Nom;IBAN\nann;Anne;{FR}", [("Anne", FR, "2.00")]),
        (
            f"user,name,iban,device\nann,Ann,{DE},ab12cd34-1111-4222-8333-123456789012",
            [("Ann", DE, "2.00")],
        ),
        (f"id,name,iban\n1,Al,{DE}\n2,Bea,{NL}", [("Al", DE, "4.00"), ("Bea", NL, "5.00")]),
        (
            "user,name,iban\nann,A,\u2060\uff24\uff2589\u20113704\u00ad0044 0532 0130 00",
            [("A", DE, "2.00")],
        ),
    ],
)
def test_the_right_name_and_account_are_found(office, table, payments):
    assert paid(office, table) == payments


@pytest.mark.parametrize(
    ("table", "titles"),
    [
        (sample("1-row-number"), "'ID' and 'Participant'"),
        (f"ID,Your code,Name,IBAN\n7,2,Bea Two,{NL}\n2,1,Al One,{DE}", "'ID' and 'Your code'"),
        (f"ID,Badge,Name,IBAN\n1,r9,Someone Else,{NL}", "'ID' and 'Badge'"),
        (f"ID,Participant,IBAN\n2,r17,{NL}\n40,r23,{DE}", "'ID' and 'Participant'"),
        (f"ID,Uczestnik,IBAN\n2,17,{NL}\n40,23,{DE}", "'ID' and 'Uczestnik'"),
        (f"ID,Badge,IBAN\n3,r9,{NL}\n1,r7,{DE}\nTotal,,", "'ID' and 'Badge'"),
        (f"User #,Participant,IBAN\n1,2,{NL}\n2,1,{DE}", "'User #' and 'Participant'"),
        (f"User ID,Username,IBAN\n1,cy,{DE}", "'User ID' and 'Username'"),
        (f"User ID,Username,IBAN\n1,ann,{DE}", "'User ID' and 'Username'"),
    ],
)
def test_it_asks_which_column_gives_the_user(office, table, titles):
    assert f"{titles} could both give the user" in refusal(office, table)
    assert "--user-column" in office.said


def test_flags_name_the_columns_and_the_dry_run_shows_each_account(office):
    options = [*office.payees(sample("1-row-number")), "--user-column", "participant"]
    shown = [line.split() for line in office.payout("--dry-run", *options).splitlines()]
    assert ["1", "Al", "One", DE, "EUR", "4.00"] in shown
    assert ["2", "Bea", "Two", NL, "EUR", "5.00"] in shown
    table = f"Kto,Imię,Nazwisko,Stare,Nowe\nann,Anna,Nowak,{DE},{NL}"
    assert "--user-column; it has 'Kto', 'Imię'" in refusal(office, table)
    columns = ["--user-column", "Kto", "--name-column", "Imię", "--name-column", "Nazwisko"]
    assert "--iban-column" in refusal(office, table, *columns, "--iban-column", "Konto")
    assert paid(office, table, *columns, "--iban-column", "Nowe") == [("Anna Nowak", NL, "2.00")]


def test_it_asks_which_of_two_accounts_is_meant(office):
    said = refusal(office, f"user,name,IBAN,Changed to\nann,Ann,{DE},{NL}")
    assert "'IBAN' and 'Changed to' could both give the iban" in said


def test_it_asks_about_columns_that_may_name_the_holder(office):
    table = f"user,name,Holder first name,Holder surname,iban\nann,Ann Young,Maria,Young,{DE}"
    assert "'Holder first name' or 'Holder surname'" in refusal(office, table)


def test_joined_tables_whose_columns_differ_are_refused(office):
    table = f"user,ID,iban\nann,1,{DE}\nID,user,iban\n2,bob,{NL}"
    assert "line 3: starts a table with other columns" in refusal(office, table)


def test_a_missing_name_is_warned_of(office):
    assert paid(office, f"user,iban\nann,{DE}") == [("ann", DE, "2.00")]
    assert 'line 2 of the payees, for "ann", has no name' in office.said


@pytest.mark.parametrize("bic", ["NOTPROVIDED", "not provided", "XXXXXXXX", "COMMERZBANK", "n/a"])
def test_no_false_bic_goes_out(office, bic):
    table = sample("7-bic").replace(b"NOTPROVIDED", bic.encode())
    file = bank_file(office, table, "--debtor-bic", "NOTPROVIDED")
    assert transfers(file) == [(DE, "2.00")] and not texts(file, "~BICFI")


def test_an_address_is_written_or_its_lack_is_warned_of(office):
    table = sample("7-swiss") + f"bob,Bob,{CH},Weg 2,Bern,Schweiz\n1,Al,{DE},,,\n".encode()
    assert texts(bank_file(office, table), "~PstlAdr/*") == ["Weg 1", "Bern", "CH"]
    assert office.said.count("has no address") == 1 and '"bob", has no address' in office.said


def test_the_newest_members_of_sepa_are_paid(office):
    others = ["AL47212110090000000235698741", "MK07250120000058984", "RS35260005601001611379"]
    rows = "".join(
        f"{user},X,{iban}\n" for user, iban in zip(("1", "2", "0042"), others, strict=True)
    )
    countries = [iban[:2] for _, iban, _ in paid(office, sample("8-new-members") + rows.encode())]
    assert sorted(countries) == ["AL", "MD", "ME", "MK", "RS"]


def test_an_id_that_a_spreadsheet_changed_is_named_with_its_line(office):
    office.payout(
        "--dry-run", *office.payees(sample("10-excel") + f"42;X;{NL}\nAnn;Y;{NL}".encode())
    )
    assert "8.00 EUR: line 2 has '3,56938E+14': a spreadsheet has rounded" in office.said
    assert "7.00 EUR: line 3 has '42'" in office.said and 'line 4 has "Ann"' in office.said
    assert "would pay nothing" in office.said


def test_a_line_that_may_have_lost_its_zeros_pays_nobody_else(office):
    office.owes("more", {"42": "9.00"})
    table = f"user,name,iban\n42,Who,{DE}\n"
    office.payout("--dry-run", *office.payees(table))
    assert 'line 2 may be that of "0042"' in office.said and "would pay nothing" in office.said
    assert paid(office, f"{table}0042,Other,") == [("Who", DE, "9.00")]


def test_a_past_execution_date_is_refused(office):
    said = refusal(office, sample("7-plain"), "--execution-date", "2020-01-01")
    assert "is past" in said and office.payout("--list").count("\n") == 1


@pytest.mark.parametrize(
    "change",
    [
        ["--execution-date", "2999-01-02"],
        ["--debtor-iban", NL],
        ["--debtor-name", "Città"],
        ["--debtor-bic", "BKAUATWW"],
        ["--reference", "Thanks"],
        None,
    ],
)
def test_a_run_is_not_written_again_as_if_it_had_changed(office, change):
    table, day = sample("7-plain"), ["--execution-date", "2999-01-01"]
    first = bank_file(office, table, *day)
    assert bank_file(office, table, *day, "--run", 1).read_bytes() == first.read_bytes()
    table = table if change else table.replace(DE.encode(), NL.encode())
    said = refusal(office, table, *day, "--run", 1, *change or ())
    assert (change or ["IBAN for 'ann'"])[0] in said and "--cancel 1" in said
    office.payout("--cancel", 1)
    assert "would pay twice" in refusal(office, table, "--run", 1)
    second = bank_file(office, table, *day, *change or ())
    assert texts(second, "~CtrlSum")[0] == "2.00"
    assert texts(second, "~MsgId") != texts(first, "~MsgId")
