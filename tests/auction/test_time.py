"""What the machine does with the clock, and with bids that wait."""

import json

import pytest

from streamauction import Arrival, Campaign, RefusedError
from streamauction.auction.events import DecisionEvent
from streamauction.auction.inputs import Adopt, Open, Outage, Release, Sent, Tick
from streamauction.auction.machine import Machine
from streamauction.auction.offline import OfflineRun
from streamauction.auction.phases import TRANSITIONS, Phase, Trigger, after
from streamauction.auction.state import CampaignState
from streamauction.journal.codec import decode_snapshot, encode_snapshot
from streamauction.messages.arrival import Delivery
from streamauction.messages.campaign import Amendment
from streamauction.messages.control import Amend, Close, Step
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import from_ms


class Run:
    def __init__(self, **terms):
        plain = {"campaign": "c", "currency": "JPY", "tasks": dict.fromkeys("abcd", 10)}
        self.events = []
        campaign = Campaign(**plain | {"observe": 1} | terms)
        self.machine = Machine(CampaignState.prepare(campaign), self.events.append)
        self.machine.handle(Open(), 0)

    def bid(self, user, task, now_ms):
        self.machine.handle(
            Sent(Arrival(campaign="c", user=user, bid=1, tasks=[task]), "", None), now_ms
        )
        return self.events[-1].bid

    def finish_building(self, now_ms):
        self.machine.handle(Adopt(self.machine.slow_step()()), self.machine.state.now_ms)
        self.machine.handle(Release(100), now_ms)

    def decided(self, field):
        decisions = [event for event in self.events if isinstance(event, DecisionEvent)]
        return [json.loads(event.body)[field] for event in decisions]


def test_a_bid_that_comes_after_the_close_during_a_build_is_turned_away():
    run = Run()
    run.bid("observed", "a", 1)
    run.bid("in time", "b", 2)
    run.machine.handle(Close(), 3)
    run.bid("late", "c", 4)
    run.finish_building(5)
    assert run.decided("reason") == ["not_selected", "selected", "closed"]


def test_a_late_bid_sets_no_sealed_price_after_a_restart_from_a_snapshot():
    run = Run(mechanism="m-sensing")
    run.bid("in time", "a", 1)
    run.machine.handle(Close(), 2)
    run.bid("late", "a", 3)
    snapshot = decode_snapshot(encode_snapshot(run.machine.state.snapshot()))
    run.machine = Machine(CampaignState.restore(snapshot), run.events.append)
    run.finish_building(4)
    assert run.decided("payment") == ["10", None]


def test_a_held_bid_is_decided_as_of_its_own_time():
    run = Run(budget_per_day=10)
    run.bid("observed", "a", 1)
    run.bid("today", "b", 2)
    run.bid("today too", "c", 3)
    run.bid("tomorrow", "d", DAY_MS)
    run.finish_building(DAY_MS + 1)
    assert run.decided("payment") == [None, "10", None, "10"]
    assert [event.time_ms for event in run.events[-3:]] == [2, 3, DAY_MS]


def test_the_time_for_which_a_bid_was_held_is_not_taken_from_its_award():
    run = Run(deliver_within="1s")
    run.bid("observed", "a", 1)
    run.bid("ann", "b", 2)
    run.finish_building(5000)
    assert run.events[-1].deliver_by_ms == 6000


def test_a_restart_knows_when_a_held_bid_was_awarded_though_the_clock_steps_back():
    run = Run(deliver_within="1s")
    run.bid("observed", "a", 1)
    run.bid("ann", "b", 2)
    run.finish_building(5000)
    state = CampaignState.restore(run.events[0])
    for event in run.events[1:]:
        state.replay(event)
    run.machine = Machine(state, run.events.append)
    run.bid("bob", "c", 4000)
    assert (run.events[-1].time_ms, run.events[-1].deliver_by_ms) == (5000, 6000)


def test_terms_do_not_change_under_bids_that_wait():
    run = Run()
    run.bid("observed", "a", 1)
    run.bid("ann", "b", 2)
    with pytest.raises(RefusedError, match="ask again"):
        run.machine.handle(Amend(Amendment(budget=0)), 3)


def test_the_clock_never_runs_backwards():
    run = Run(mechanism="half-marginal", opens_at=from_ms(50), budget_per_day=5)
    run.bid("ann", "a", DAY_MS)
    run.machine.handle(Tick(), 0)
    run.bid("bob", "b", 10)
    run.machine.handle(Close(), 20)
    assert run.decided("payment") == ["5", None]
    assert {event.time_ms for event in run.events[1:]} == {DAY_MS}


@pytest.mark.parametrize(("within", "grace_ms"), [("2h", 60_000), ("5s", 5000)])
def test_after_an_interruption_no_award_lapses_for_a_minute_or_its_own_time(within, grace_ms):
    run = Run(mechanism="half-marginal", deliver_within=within)
    bid = run.bid("ann", "a", 1)
    run.bid("bob", "b", 2)
    run.machine.handle(Outage(), DAY_MS)
    delivery = Delivery(campaign="c", user="ann", tasks=["a"])
    run.machine.handle(Sent(delivery, "", bid), DAY_MS + grace_ms - 1)
    assert run.decided("reason") == ["delivered"]
    assert run.machine.next_deadline_ms() == DAY_MS + grace_ms
    run.machine.handle(Tick(), DAY_MS + grace_ms)
    assert run.decided("reason") == ["delivered", "not_delivered"]


@pytest.mark.parametrize(
    ("given", "words"),
    [({"closes_at": from_ms(5)}, "has passed"), ({"budget": "0.5"}, "more than 0 decimals")],
)
def test_an_amendment_is_checked_like_new_terms_and_twice_does_no_more(given, words):
    run = Run()
    with pytest.raises(RefusedError, match=words):
        run.machine.handle(Amend(Amendment(**given)), 10)
    for _ in range(2):
        run.machine.handle(Amend(Amendment(closes_at=from_ms(20))), 10)
    assert (len(run.events), run.machine.next_deadline_ms()) == (2, 20)


def test_a_move_outside_the_table_is_a_fault():
    assert all(phase is not Phase.CLOSED for phase, _ in TRANSITIONS)
    with pytest.raises(AssertionError, match="BUILT cannot happen while a campaign is deciding"):
        after(Phase.DECIDING, Trigger.BUILT)


def test_awards_keep_their_own_deadlines_when_deliver_within_changes():
    terms = {"currency": "EUR", "mechanism": "half-marginal", "deliver_within": "10s"}
    auction = OfflineRun(Campaign(campaign="c", tasks=dict.fromkeys("abcd", 9), **terms))
    for task, within in zip("abcd", ("2s", "20s", "5s", "1s"), strict=True):
        auction.feed(Arrival(campaign="c", user=task, bid=1, tasks=[task], time=from_ms(0)))
        auction.feed(Step(type="amend", campaign="c", changes={"deliver_within": within}))
    lapses = [(event.bid.user, event.time_ms) for event in auction.pass_time(from_ms(DAY_MS))]
    assert lapses == [("b", 2000), ("d", 5000), ("a", 10_000), ("c", 20_000)]
