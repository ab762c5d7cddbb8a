import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from streamauction import StreamAuctionError
from streamauction.auction.bids import BidKey
from streamauction.journal.store import Journal
from tests.support.journals import write_journal

BIDS = [(f"u{number}", 1, ["a"]) for number in range(300)]
DAMAGE = {
    "emptied": lambda data: b"",
    "cut in half": lambda data: data[: len(data) // 2],
    "another file": lambda data: b"not a database" * 100,
    "a page of noise": lambda data: data[:-8192] + b"\x5a" * 4096 + data[-4096:],
    "one changed digit": lambda data: data.replace(b"5.00", b"9.00"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_named_and_never_taken_for_a_fresh_start(tmp_path, damage):
    file = write_journal(tmp_path, BIDS) / "journal.sqlite"
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    with (
        pytest.raises(StreamAuctionError, match="is damaged"),
        closing(Journal.durable(tmp_path)) as journal,
    ):
        list(journal.events("c"))


def test_a_log_without_its_file_is_damage(tmp_path):
    (tmp_path / "journal.sqlite-wal").write_bytes(b"x")
    with pytest.raises(StreamAuctionError, match="the file itself is gone"):
        Journal.durable(tmp_path)


def test_a_newer_format_is_refused(tmp_path):
    with closing(sqlite3.connect(write_journal(tmp_path, []) / "journal.sqlite")) as database:
        database.execute("PRAGMA user_version = 99")
    with pytest.raises(StreamAuctionError, match=r"format 99.*upgrade"):
        Journal.durable(tmp_path)


def test_the_file_is_synced_and_refuses_a_second_decision(tmp_path):
    with closing(Journal.durable(write_journal(tmp_path, BIDS))) as journal:
        assert list(journal.rows("PRAGMA journal_mode")) == [("wal",)]
        assert list(journal.rows("PRAGMA synchronous")) == [(2,)]
        with pytest.raises(StreamAuctionError, match="UNIQUE"):
            journal.append([replace(journal.events_of_user("c", "u1")[0], number=999, seq=999)])


@pytest.mark.parametrize("mechanism", ["online-smart", "m-sensing"])
def test_pages_of_decisions_and_bidders_are_found(tmp_path, mechanism):
    bids = [*BIDS, ("u1\x00x", 1, [])]
    with closing(
        Journal.durable(write_journal(tmp_path, bids, mechanism=mechanism, observe=9))
    ) as j:
        for after in (0, 1, 9, 289, 300, 301, 999):
            assert [event.seq for event in j.decisions("c", after)] == list(range(after + 1, 302))
        known = [BidKey("c", user) for user, _, _ in bids]
        unknown = [BidKey("c", "u1\x00"), BidKey("d", "u1"), BidKey("c", "u1", "trip")]
        found = j.recall(known + unknown)
        assert {key: event.seq for key, event in found.items()} == dict(
            zip(known, range(1, 302), strict=True)
        )
