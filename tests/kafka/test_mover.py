"""Copying forward, on a list in place of the topic."""

import random

import pytest

from streamauction.auction.events import ObservationEnded
from streamauction.brokers.kafka import mover
from streamauction.brokers.kafka.stored import Assembler, joined, journal_drafts
from streamauction.journal.codec import decode_event, encode_event
from streamauction.journal.store import Journal


@pytest.mark.parametrize("seed", range(10))
def test_open_campaigns_stay_whole_after_their_start_and_dead_history_is_bounded(seed, monkeypatch):
    monkeypatch.setattr(mover, "DEAD_BYTES_ALLOWED", 2000)
    monkeypatch.setattr(mover, "_STEP_BYTES", 700)
    draw, journal, moving = random.Random(seed), Journal.scratch(), mover.Mover()
    topic, starts, counts = [], {}, {}

    def transact(name=None):
        first_offset = len(topic)
        for pieces in moving.step(journal).values():
            topic.extend(map(decode_event, pieces))
        if name:
            counts[name] = counts.get(name, 0) + 1
            topic.append(entry := ObservationEnded(name, counts[name], 0))
            starts.setdefault(name, first_offset)
            moving.count(name, len(encode_event(entry)), live=True)
            journal.append([entry])
        starts.update(moving.written(first_offset))

    for step in range(600):
        transact(draw.choice(["old", *[f"brief{step // 20}"] * 9]))
        if step % 20 == 19 and starts.pop(name := f"brief{step // 20}", None) is not None:
            moving.forget(name)
        for name, start in starts.items():
            numbers = {entry.number for entry in topic[start:] if entry.campaign == name}
            assert numbers == set(range(1, counts[name] + 1))
    while moving.has_work:
        transact()

    assert len(topic) - starts["old"] <= 2 * counts["old"] + 40
    assert len(topic) <= 3 * 600


def test_entries_are_put_together_however_they_were_cut():
    entries = [b"first", b"x" * 50, b"last"]
    for bytes_max in range(1, 70):
        assembler, drafts = Assembler(), journal_drafts("city", entries, bytes_max)
        assert [e for _, value, _ in drafts for e in assembler.entries_in("city", value)] == entries


def test_spans_stay_few_and_lose_nothing():
    given = [(number % 2, number**3, number**3 + 1) for number in range(200)]
    spans = joined(given)
    assert len(spans) <= 32
    assert all(any(p == q and a <= start < b for q, a, b in spans) for p, start, _ in given)
