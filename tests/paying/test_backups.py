"""`backup` and `restore`, on files. tests/test_soak.py has them beside a running service."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

from streamauction import Arrival, Campaign, Decision
from streamauction.auction.inputs import Open, Sent
from streamauction.auction.machine import Machine
from streamauction.auction.state import CampaignState
from streamauction.journal.lock import sole_writer
from streamauction.journal.store import Journal
from streamauction.messages.campaign import Amendment
from streamauction.messages.control import Amend, Pause
from streamauction.paying.webhooks.post_queue import FORWARD_STORE, PostQueue
from tests.support.commands import invoke
from tests.support.journals import store_events
from tests.support.service import COMMAND
from tests.support.shared import ROOT

TASKS = {"a": 10, "b": 6, "c": 4}


def bid(user, task):
    return Sent(Arrival(campaign="c", user=user, bid=1, tasks=[task]), "gateway", None)


def journal_of(folder, *inputs):
    """The folder's journal becomes that of one campaign after these inputs."""
    terms = Campaign(
        campaign="c", currency="EUR", mechanism="half-marginal", tasks=TASKS, budget=100
    )
    machine = Machine(CampaignState.prepare(terms), (events := []).append)
    for now_ms, each in enumerate([Open(), *inputs]):
        machine.handle(each, now_ms)
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    store_events(folder, events)


def change(database, statement):
    with closing(sqlite3.connect(database)) as connection, connection:
        assert connection.execute(statement).rowcount


def spoil_page(file, table):
    with closing(sqlite3.connect(file)) as database:
        query = "SELECT rootpage, page_size FROM sqlite_schema, pragma_page_size WHERE name = ?"
        page, size = database.execute(query, [table]).fetchone()
    with file.open("r+b") as opened:
        opened.seek((page - 1) * size)
        opened.write(b"\xff" * size)


@pytest.fixture
def site(office):
    """Ann was paid, and then a backup was made."""
    journal_of(office.data, bid("ann", "a"))
    office.run()
    office.posts, office.backup = office.folder / "posts.db", office.folder / "backup"
    with FORWARD_STORE.writing(office.posts):
        pass
    office.stores = [*office.options, "--store", office.posts]
    invoke("backup", office.backup, *office.stores)
    return office


def restore(site, *options, status=0):
    return invoke("restore", site.backup, *site.stores, *options, status=status).output


def waiting(posts):
    with FORWARD_STORE.reading(posts) as database:
        bodies = database.execute("SELECT body FROM waiting")
        return [json.loads(body)["user"] for (body,) in bodies]


def test_a_backup_takes_every_store_and_only_its_owner_reads_it(site):
    (people := site.folder / "people.csv").write_text("name\nAnn Example\n")
    links = "--url", "https://city.example", "--out", site.folder / "links.json"
    invoke("gateway", "invite", people, *links, "--data", site.data)
    invoke("backup", copy := site.folder / "copy", *site.stores)
    files = {file.name: file.stat().st_mode & 0o777 for file in copy.iterdir()}
    names = "journal.sqlite", "gateway.sqlite", "runs.db", "posts.db"
    assert files == dict.fromkeys(names, 0o600)
    assert site.pays("--data", copy, "--store", copy / "runs.db") == []
    shutil.rmtree(site.data)
    assert "revoked tokens" in invoke("restore", copy, *site.stores).output
    invoke("gateway", "payees", "--data", site.data, "--out", site.folder / "table.csv")
    assert "Ann Example" in (site.folder / "table.csv").read_text()


@pytest.mark.parametrize(
    ("file", "harm"),
    [
        ("data/journal.sqlite", "UPDATE events SET record = replace(record, 'ann', 'anm')"),
        ("data/journal.sqlite", "DELETE FROM events WHERE number = 1"),
        ("data/journal.sqlite", "INSERT INTO outbox VALUES (1, 's', 'a', 0, x'01')"),
        ("data/journal.sqlite", "by_bid"),
        ("runs.db", "UPDATE contents SET bytes = x'00'"),
        ("runs.db", "debts"),
        ("posts.db", "accepted"),
    ],
)
def test_a_backup_of_something_damaged_fails_and_leaves_nothing(site, file, harm):
    (change if " " in harm else spoil_page)(site.folder / file, harm)
    said = invoke("backup", copy := site.folder / "copy", *site.stores, status=1).stderr
    assert f"{file} is damaged" in said and not any(copy.iterdir())


def test_a_backup_does_without_a_damaged_snapshot(site):
    change(site.data / "journal.sqlite", "INSERT INTO snapshots VALUES ('c', 1, x'00')")
    assert "snapshot of 'c'" in invoke("backup", site.folder / "copy", *site.stores).stderr
    invoke("verify", "--data", site.folder / "copy")


READS_AS_NOBODY = """
import os, sys
from streamauction.cli.main import main
main(["ledger", "--data", sys.argv[1]], standalone_mode=False)  # So that all is imported.
if not os.getuid():
    os.setuid(65534)
for folder in sys.argv[2:]:
    main(["ledger", "--data", folder], standalone_mode=False)
"""


def test_a_backup_in_a_read_only_folder_can_be_read(site):
    """Also one of release 1.1.0, which has a write-ahead log as the journal itself has."""
    with TemporaryDirectory() as top:
        folders = [
            shutil.copytree(source, Path(top, source.name)) for source in (site.backup, site.data)
        ]
        for path in [*Path(top).rglob("*"), Path(top)]:
            path.chmod(0o555)
        command = [sys.executable, "-c", READS_AS_NOBODY, site.data, *folders]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.stdout.count(",ann,true,") == 3, done.stderr


def test_a_reader_that_waits_on_a_pipe_holds_no_transaction(office):
    office.owes("a", {f"user-{n}": "1.00" for n in range(2000)})
    command = [*COMMAND, "ledger", "--data", office.data]
    with (
        closing(Journal.durable(office.data)) as service,
        subprocess.Popen(command, stdout=subprocess.PIPE) as reader,
    ):
        assert reader.stdout.readline().startswith(b"campaign,")
        office.owes("b", {"ann": "1.00"})
        assert reader.poll() is None
        is_blocked, *_ = service.database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        assert not is_blocked and len(reader.stdout.readlines()) == 2000
    assert (office.data / "journal.sqlite").stat().st_mode & 0o777 == 0o600


def test_a_restore_says_what_it_forgets_and_pays_each_promise_once(site):
    blocking = Amend(Amendment(budget=50, limits={"blocked_users": ["mallory"]}))
    journal_of(site.data, bid("ann", "a"), bid("bob", "b"))
    assert site.pays() == [("bob", "3.00", "EUR")]
    journal_of(site.data, bid("ann", "a"), bid("bob", "b"), bid("cy", "c"), blocking, Pause())
    change(site.data / "journal.sqlite", "UPDATE events SET checksum = 0 WHERE number = 1")
    files = site.store, site.posts, site.data / "journal.sqlite"
    before = [file.read_bytes() for file in files]
    assert "nothing was changed" in restore(site, "--dry-run")
    assert [file.read_bytes() for file in files] == before

    said = restore(site)
    for part in [
        '"budget":"100.00"',
        '"budget":"50.00"',
        '"blocked_users":["mallory"]',
        "was paused",
    ]:
        assert part in said
    assert "2 accepted decisions of 'c', for 5.00 EUR" in said and said.count("is kept") == 2
    assert [row["user"] for row in site.accepted()] == ["ann"]
    (kept,) = site.data.glob("replaced-*/journal.sqlite")
    assert kept.read_bytes() == before[2] and waiting(site.posts) == ["bob", "cy"]
    with FORWARD_STORE.reading(site.posts) as database:
        assert PostQueue(database).heard() == {"c": (0, "")}  # It has yet to hear of Ann.
    journal_of(site.data, bid("ann", "a"), bid("dee", "b"), bid("bob", "c"))
    assert site.pays() == [("cy", "2.00", "EUR"), ("dee", "3.00", "EUR")]


@pytest.mark.parametrize("lose", [Path.unlink, lambda store: spoil_page(store, "debts")])
def test_a_payout_store_from_a_backup_asks_before_it_pays(site, lose):
    journal_of(site.data, bid("ann", "a"), bid("bob", "b"), bid("cy", "c"))
    (sent,) = site.run("--minimum", 3)
    lose(site.store)
    assert "runs.db comes from the backup" in restore(site)
    assert "a run 2 or later" in site.payout("--out", site.folder / "x.json", status=1)
    site.payee("debit", "bob", f"{sent['amount']}EUR", "--reason", "run 2", "--id", sent["id"])
    assert site.pays("--accept-differences") == [("bob", "0.00", "EUR"), ("cy", "2.00", "EUR")]
    assert site.pays() == []


def test_with_the_journal_gone_a_restore_says_what_it_cannot_know(site):
    journal_of(site.data, bid("ann", "a"), bid("bob", "b"))
    site.run()
    site.loses_its_journal()
    assert "such as a new budget, a blocked user" in restore(site)
    assert site.pays() == []


def test_a_restore_that_is_refused_changes_nothing(site):
    journal_of(site.data, bid("ann", "a"), bid("bob", "b"))
    with sole_writer(site.data):
        assert "another auctioneer" in restore(site, status=1)
    with FORWARD_STORE.writing(site.posts):
        assert "is using" in restore(site, status=1)
    assert (
        "posts.db. Say with --store"
        in invoke("restore", site.backup, *site.options, status=1).stderr
    )
    assert "none of that name" in restore(site, "--store", site.folder / "typo.db", status=1)
    assert "the backup itself" in restore(site, "--data", site.backup, status=1)
    other = shutil.copytree(ROOT / "tests/fixtures/sqlite-2", site.folder / "other")
    assert "none of the backup's campaigns" in restore(site, "--data", other, status=1)
    change(site.backup / "journal.sqlite", "UPDATE events SET checksum = 0")
    assert "is damaged" in restore(site, status=1)
    assert len(site.accepted()) == 2 and not list(site.folder.rglob(".restore-*"))


@pytest.mark.parametrize(
    ("file", "sound", "spoilt"),
    [
        ("data/journal.sqlite", b"CREATE TABLE", b"CREATE T\xc1BLE"),
        ("runs.db", b"CREATE TABLE", b"CREATE T\xc1BLE"),
        ("runs.db", b"disputed", b"dispuded"),
    ],
)
def test_a_restore_replaces_a_file_whose_schema_is_damaged(site, file, sound, spoilt):
    path = site.folder / file
    path.write_bytes(path.read_bytes().replace(sound, spoilt))
    assert "is damaged" in invoke("backup", site.folder / "copy", *site.stores, status=1).stderr
    restore(site)
    assert spoilt not in path.read_bytes()


def decision(seq, user):
    fields = {"accepted": True, "payment": "1.00", "currency": "EUR", "reason": "selected"}
    return Decision(id=user, campaign="c", seq=seq, user=user, **fields)


@pytest.mark.parametrize(
    ("heard", "after_restore", "posted"),
    [
        ({1: "ann", 2: "bob", 3: "cy"}, {1: "ann", 2: "dee", 3: "cy", 4: "bob"}, ["cy", "dee"]),
        ({2: "bob", 3: "cy"}, {1: "ann", 2: "dee"}, ["cy", "dee"]),
    ],
    ids=["all were heard", "the first had expired"],
)
def test_what_forward_skipped_stays_skipped_and_hides_nothing_new(
    tmp_path, heard, after_restore, posted
):
    for decisions in (heard, after_restore):
        with FORWARD_STORE.writing(tmp_path / "posts.db") as database:
            queue = PostQueue(database)
            queue.go_back("c", 0)
            queue.skip("c", 2)
            for seq, user in decisions.items():
                queue.hear(decision(seq, user))
            queue.commit()
    assert waiting(tmp_path / "posts.db") == posted
