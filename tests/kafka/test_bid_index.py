"""The index of bids and the journal's records, without a broker."""

import random
from binascii import a2b_base64
from collections import defaultdict

import pytest

from streamauction.auction.bids import BidKey
from streamauction.brokers.kafka.journal import bid_index
from streamauction.brokers.kafka.journal.bid_index import BidIndex, SortedRun, hash_of
from streamauction.brokers.kafka.journal.stored import (
    Assembler,
    Blob,
    Location,
    joined,
    pack_events,
)


@pytest.mark.parametrize("seed", range(5))
def test_it_finds_what_a_plain_table_does_also_once_stored(seed, monkeypatch):
    monkeypatch.setattr(bid_index, "_UNSORTED_MAX", 16)
    monkeypatch.setattr(bid_index, "_RUN_ENTRIES_MAX", 300)
    draw, index, table = random.Random(seed), BidIndex(), defaultdict(list)
    hashes = [0, 2**63, 2**64 - 2, 2**64 - 1, *(draw.getrandbits(64) for _ in range(1500))]
    for number in range(2000):
        hashed, position = draw.choice(hashes), Location(number // 1500, 2**32 - 700 + number)
        index.add(hashed, *position)
        table[hashed].append(position)

    def assert_agrees(index):
        for asked in (hashes, hashes[:4]):
            expected = [(at, p) for at, hashed in enumerate(asked) for p in table[hashed]]
            assert sorted(index.find(asked)) == expected
        assert index.count == 2000

    assert_agrees(index)
    index.sort()
    stored = BidIndex()
    for run in index.runs:
        stored.add_stored(
            SortedRun.from_bytes(run.base, a2b_base64(run.encode())), Blob(0, 0, 0, 0)
        )
    assert_agrees(stored)
    assert max(map(len, index.runs)) <= 300


def test_a_bid_takes_twelve_bytes_and_runs_stay_few():
    draw, index = random.Random(0), BidIndex()
    for offset in range(100_000):
        index.add(draw.getrandbits(64), 0, offset)
        if not draw.randrange(700):
            index.sort()
    index.sort()
    assert sum(run.hashes.nbytes + run.offsets.nbytes for run in index.runs) == 12 * 100_000
    assert len(index.runs) <= 10


def test_the_hash_is_the_one_that_is_stored():
    assert hash_of(BidKey("air", "änn", "trip-17")) == 0x68B80794CB8D66D4
    assert hash_of(BidKey("air", "ann")) == 0x72FD3CC60CA787C7


def test_events_are_put_together_however_they_were_cut():
    events = [b"first", b"x" * 50, b"a", b"last"]
    for bytes_max in range(1, 140):
        assembler, drafts = Assembler(), []
        places = pack_events("city", events, drafts, bytes_max)
        found = [
            (offsets.start, event)
            for offset, (_, value, _) in enumerate(drafts)
            for offsets, event in assembler.events_in("city", offset, value)
        ]
        assert found == list(zip(places, events, strict=True))
        assert max(len(value) for _, value, _ in drafts) <= bytes_max


def test_spans_stay_few_and_lose_nothing():
    given = [(number % 2, number**3, number**3 + 1) for number in range(200)]
    spans = joined(given)
    assert len(spans) <= 32
    assert all(any(p == q and a <= start < b for q, a, b in spans) for p, start, _ in given)
