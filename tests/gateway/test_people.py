"""The operator's commands: inviting, keys, payees, and one person's export and erasure."""

import asyncio
import csv
import json
import shutil
import struct
from decimal import Decimal

import pytest

from streamauction.gateway import campaigns, people, store
from streamauction.gateway.earning import trips
from streamauction.paying.payout.payees import PayeeTable
from tests.gateway.site import STREET, Caller, readings_in
from tests.support.commands import invoke
from tests.support.shared import ROOT

pytestmark = pytest.mark.xdist_group("gateway")
GERMAN, FRENCH, SWISS = (
    "DE89370400440532013000",
    "FR1420041010050500013M02606",
    "CH9300762011623852957",
)


class Office:
    def __init__(self, folder):
        self.folder, self.data = folder, folder / "gateway"

    def run(self, *arguments, status=0):
        return invoke("gateway", *arguments, "--data", self.data, status=status)

    def invite(self, *lines, out="invited.json", options=(), status=0):
        table, out = self.folder / "people.csv", self.folder / out
        table.write_text("\n".join(lines), encoding="utf-8")
        where = "--url", "https://ride.test/city", "--out", out
        result = self.run("invite", table, *where, *options, status=status)
        if status:
            return result.output
        return json.loads(out.read_text()) if out.suffix == ".json" else out.read_text()

    def accounts(self):
        self.run("payees", "--out", self.folder / "payees.csv")
        with (self.folder / "payees.csv").open(encoding="utf-8") as file:
            return [(row["name"], row["iban"]) for row in csv.DictReader(file)]


@pytest.fixture
def office(tmp_path):
    return Office(tmp_path)


def test_inviting_again_updates_accounts_and_keeps_the_earlier_invitations(office):
    first = office.invite("name,iban", f"Zoë Müller,{GERMAN}", "Bob,")
    again = office.invite(
        "Riders of May", "", "ID;Full name;IBAN", "007;muller, zoe;", f"8;Bob;{FRENCH}", "9;Cy;"
    )

    assert [each["link"] for each in first] == [
        f"https://ride.test/city/#{e['token']}" for e in first
    ]
    assert [each["token"] for each in again[:2]] == [each["token"] for each in first]
    assert office.invite("id,name", "7,Zoë Müller", out="none.json") == []
    assert office.accounts() == [("Zoë Müller", GERMAN), ("Bob", FRENCH), ("Cy", "")]
    assert (office.folder / "invited.json").stat().st_mode & 0o077 == 0
    assert first[0]["token"].encode() not in (office.data / store.GATEWAY_FILE).read_bytes()


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["name", "Dee", "dee"], "namesakes need an id"),
        (["id,name", "1,Bob Ray", "2,Ann Lee"], "which was that of"),
        (["id,name,iban", f"1,Somebody Else,{FRENCH}"], "--renamed"),
        (["id,name,iban", f"5,Ann Lee,{GERMAN}"], "under another id"),
        (["id,name", "3,Cy", "4,Cy"], "now has a namesake"),
        (["id,name", "3,Dee", "03,Eve"], "the same id"),
        (["id,name", "1.37E+18,Dee"], "has rounded the id"),
        (["name,iban", "Dee,", f"Eve,{GERMAN[:-1]}1"], "is wrong"),
        (["name,Kontohavare,iban", f"Dee,Dee's mother,{FRENCH}"], "the name for the bank?"),
        (["name,iban,Parent's IBAN", f"Dee,{FRENCH},{SWISS}"], "has a second IBAN"),
        (["email", "dee@example.org"], "needs a column named name"),
    ],
)
def test_a_table_that_could_pay_the_wrong_person_changes_nothing(office, lines, cause):
    invited = office.invite("id,name,iban", f"1,Ann Lee,{GERMAN}", "2,Bob Ray,", ",Cy,")

    assert cause in office.invite(*lines, status=1)

    assert office.accounts() == [("Ann Lee", GERMAN), ("Bob Ray", ""), ("Cy", "")]
    assert json.loads((office.folder / "invited.json").read_text()) == invited


def test_a_name_without_an_id_is_known_again_however_it_is_typed(office):
    office.invite("name,iban", f"Se\u00e1n O'Neil-Ray,{GERMAN}")
    assert office.invite("name,iban", f"O\u2019NEIL RAY SEAN,{FRENCH}", out="again.json") == []
    assert [iban for _, iban in office.accounts()] == [FRENCH]


def test_payout_reads_the_table_of_payees_with_holders_and_addresses(office):
    (ann,) = office.invite(
        "Vorname,Name,Kontoinhaber,IBAN,Ort,Land",
        f"Ann,Lee,Mary Lee,{SWISS},Bern,CH",
        options=("--name", "city"),
    )
    office.accounts()

    payees = PayeeTable(office.folder / "payees.csv", {}).payees([ann["user"]], pytest.fail)

    assert ann["name"] == "Ann Lee" and ann["user"].startswith("city:")
    assert payees.account_of(ann["user"], in_sepa=True)[:2] == ("Mary Lee", SWISS)


@pytest.mark.parametrize(
    ("titles", "holder", "name_for_the_bank"),
    [
        ("Participant,Name on the account,Your IBAN", "Mary Lee", "Mary Lee"),
        ("Full name,Beneficiary,Kontonummer", "Mary Lee", "Mary Lee"),
        ("Naam,Rekeninghouder,IBAN (no spaces)", "Mary Lee", "Mary Lee"),
        ("name,Account holder,iban", "same as name", "Ann Lee"),
        ("name,Kontoinhaber,iban", "Ja", "Ann Lee"),
    ],
)
def test_bank_details_are_read_as_payout_reads_them(office, titles, holder, name_for_the_bank):
    office.invite(titles, f"Ann Lee,{holder},{GERMAN}")
    assert office.accounts() == [(name_for_the_bank, GERMAN)]


def test_the_sheet_has_a_code_for_each_person_and_names_stay_text(office):
    sheet = office.invite("name", "<b>Ann</b>", "Bob", out="sheet.html")
    assert sheet.count("<svg") == 2 and "&lt;b&gt;Ann" in sheet and "<b>" not in sheet


def test_namesakes_can_tell_their_invitations_apart(office):
    invited = office.invite("id,name", "1,Ann Lee", "2,Ann Lee", "3,Bob")
    assert [each.get("id") for each in invited] == ["1", "2", None]
    assert "Ann Lee (id 4)" in office.invite("id,name", "4,Ann Lee", out="sheet.html")
    assert "could be any of" in office.run("person", "show", "Ann Lee", status=1).output


async def test_a_token_can_be_ended_and_replaced_while_it_serves(site, office):
    campaign, ann = await site.open(), site.invite("Ann Lee")
    key = Caller(site, office.run("key", "north").stdout.strip())
    await ann.ride(campaign, STREET[:2])
    await ann.finish(campaign)
    await key.get("v1/campaigns")

    office.run("key", "north", "--revoke")
    office.run("person", "revoke", ann.user)
    await key.get("v1/campaigns", 401)
    await ann.get("v1/me", 401)

    new = json.loads(office.run("person", "reinvite", "Ann Lee", "--url", "https://x.test").stdout)
    assert (await Caller(site, new["token"]).me())["earned"] == {"EUR": "2.00"}
    assert "Earned 2.00 EUR for 2 cells." in office.run("person", "show", ann.user).stdout


async def test_an_erasure_leaves_no_byte_of_a_person_and_keeps_the_map(site, office):
    lines = (
        "id,name,iban",
        f"staff-4711,Zacharias Quill,{GERMAN}",
        *(f"{n},Other {n}," for n in range(300)),
    )
    invited = office.invite(*lines)[0]
    campaign, ann = await site.open(), Caller(site, invited["token"], invited["user"])
    readings = readings_in(STREET[:6], ago_s=200, each=200, step_s=1)
    await ann.post("readings", campaign=campaign, readings=readings[:-198])
    await ann.finish(campaign)
    await ann.plan(campaign, STREET[8:9])

    held = json.loads(office.run("person", "export", ann.user).stdout)
    assert (held["name"], held["id"], held["iban"]) == ("Zacharias Quill", "staff-4711", GERMAN)
    assert [len(held[key]) for key in ("trips", "bought_readings", "recent_readings")] == [
        2,
        1000,
        1002,
    ]
    assert "has an open award" in office.run("person", "erase", ann.user, status=1).output
    await ann.finish(campaign)
    erased = await asyncio.to_thread(office.run, "person", "erase", ann.user)

    assert "has earned 5.00 EUR" in erased.stderr and "cannot be paid" in erased.stderr
    stored = b"".join(file.read_bytes() for file in site.data.iterdir())
    traces = [b"Zacharias", b"staff-4711", GERMAN.encode(), people.hash_of(ann.token)]
    traces += [struct.pack(">d", reading["lat"]) for reading in readings]
    assert [trace for trace in traces if trace in stored] == []
    await ann.get("v1/me", 401)
    assert {each.cell for each in site.bought(campaign)} == set(STREET[:5])
    assert office.invite(*lines, out="again.json") == []
    assert office.invite("name", "Zacharias Quill", out="again.json") == []
    assert "has been erased" in office.run("person", "reinvite", ann.user, status=1).output


def test_a_store_of_format_1_opens_whole(office):
    """Never make this fixture again."""
    shutil.copytree(ROOT / "tests/fixtures/gateway-1", office.data)
    (invited,) = json.loads((office.data / "invited.json").read_text())

    with store.Store.serving(office.data) as opened:
        db = opened.reader
        ann = people.caller_with(db, invited["token"])
        (campaign,) = campaigns.stored_campaigns(db, "city")
        assert (ann.user, ann.ask) == (invited["user"], Decimal("0.10"))
        assert people.earnings_of(db, ann.id) == {"EUR": Decimal("2.00")}
        assert [(trip.state, len(trip.cells_done)) for trip in trips.history_of(db, ann.id)] == [
            ("paid", 2),
            ("open", 1),
        ]
        assert len(list(trips.bought_readings(db, campaign.name))) == 9 and campaign.can_ride
        assert people.is_claimed(db, people.Key(1, "north"), "u1")
    assert office.invite("name", "Ann Lee", "Bob Ray", out="again.json") == []
    assert office.accounts() == [("Ann Lee", GERMAN)]
