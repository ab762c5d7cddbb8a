"""A snapshot and its tail give the live state, and held messages change no payment."""

from contextlib import closing, suppress
from random import Random

import pytest

from streamauction import Campaign, RefusedError
from streamauction.auction.inputs import Adopt, Release
from streamauction.auction.machine import Machine
from streamauction.auction.offline import OfflineRun
from streamauction.auction.state import CampaignState
from streamauction.books.verification import verify
from streamauction.journal.codec import encode_snapshot
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from tests.auction.stories import ONLINE, line_at, replies_in, run_of, story


def fed(run, lines, after_each=lambda events: None):
    events = []
    for line in [*lines, None]:
        with suppress(RefusedError):
            fresh = run.feed(line_at(*line)) if line else run.close()
            events += fresh
            after_each(fresh)
    return events


def restarting(run, journal, random):
    def after_each(events):
        journal.append(events)
        if random.random() < 0.2 and (snapshot := run.state.snapshot()):
            journal.keep_snapshots({"c": encode_snapshot(snapshot)})
        if random.random() < 0.3:
            origin, tail = journal.recovery("c")
            live, run.state = run.state, CampaignState.restore(origin)
            for event in tail:
                run.state.replay(event)
            run.state.now_ms = live.now_ms  # Time that passed with no event is not stored.
            assert run.state.status() == live.status()
            run.machine = Machine(run.state, run._keep)

    return after_each


@pytest.mark.parametrize("mechanism", ONLINE)
def test_restarts_from_snapshots_change_no_event_and_verify_agrees(mechanism):
    for seed in range(40):
        map_changes = MECHANISMS[mechanism].refills and seed % 4 > 1
        terms, lines = story(seed, mechanism, 1 + seed % 2, map_changes)
        run = run_of(terms)
        with closing(Journal.scratch()) as journal:
            events = fed(run, lines, restarting(run, journal, Random(seed)))
            assert events == fed(run_of(terms), lines) == list(journal.events("c")), seed
            assert verify(journal, "c") == run.state.status(), seed


class SlowBuilder(OfflineRun):
    """Its slow step ends some lines late, and held messages are then taken a few at a time."""

    lines_to_wait = 6

    def _caused(self):
        machine = self.machine
        if step := machine.slow_step():
            self.lines_to_wait -= 1
            if self.lines_to_wait <= 0:
                machine.handle(Adopt(step()), machine.state.now_ms)
        machine.handle(Release(2), self.state.now_ms)
        fresh, self._fresh = self._fresh, []
        return fresh


def test_bids_and_deliveries_that_wait_behind_a_build_are_answered_as_if_they_had_not():
    held_deliveries = 0
    for seed in range(60):
        terms, lines = story(seed, "online-smart", on_delivery=True, changes=False)
        terms |= {"limits": {}, "deliver_within": "30d", "observe": 3}
        run = SlowBuilder(Campaign(**terms))
        with closing(Journal.scratch()) as journal:
            events = fed(run, lines, restarting(run, journal, Random(seed)))
            assert verify(journal, "c") == run.state.status(), seed
        slow, prompt = (
            [(r["id"], r.get("seq"), r["payment"]) for _, r in replies_in(some)]
            for some in (events, fed(run_of(terms), lines))
        )
        assert slow == prompt, seed
        held_deliveries += sum(hasattr(e, "missed") and e.was_held for e in events)
    assert held_deliveries > 20
