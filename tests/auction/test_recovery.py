"""A campaign that is restored from its journal at any moments behaves as one that never stopped."""

import weakref
from contextlib import closing

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamauction import Arrival, Campaign
from streamauction.auction.inputs import Adopt, Open, Release, Sent
from streamauction.auction.machine import Machine
from streamauction.auction.state import CampaignState
from streamauction.books.verification import verify
from streamauction.journal.codec import encode_snapshot
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.control import Close
from streamauction.messages.moments import from_ms

# `tariff` takes other terms, and has the same tests in tests/tariff.
ONLINE = [name for name, rule in MECHANISMS.items() if not (rule.sealed or rule.prices_tasks)]
TASKS = "abcdefgh"
offers = st.lists(
    st.tuples(st.integers(0, 25), st.lists(st.sampled_from(TASKS), max_size=4)),
    min_size=8,
    max_size=25,
)
moments = st.sets(st.integers(0, 25))
endings = st.sampled_from(
    [{"observe": 2}, {"expected_arrivals": 12}, {"observe_until": from_ms(4)}]
)


def campaign(mechanism, **terms):
    values = {task: 3 * number for number, task in enumerate(TASKS)}
    return Campaign(campaign="c", currency="JPY", tasks=values, mechanism=mechanism, **terms)


def play(terms, bids, restarts=(), stalls=()):
    """Returns each payment in order. During a stall, a slow step does not finish."""
    with closing(Journal.scratch()) as journal:

        def emit(event):
            journal.append([event])

        machine = Machine(CampaignState.prepare(terms), emit)
        machine.handle(Open(), 0)
        for now_ms in range(len(bids) + 1):
            if now_ms < len(bids):
                bid, tasks = bids[now_ms]
                machine.handle(
                    Sent(Arrival(campaign="c", user=now_ms, bid=bid, tasks=tasks), "", None), now_ms
                )
            else:
                machine.handle(Close(), now_ms)
            if now_ms in restarts:
                origin, later = journal.recovery("c")
                machine = Machine(CampaignState.restore(origin), emit)
                for event in later:
                    machine.state.replay(event)
            elif now_ms % 3 == 0 and (snapshot := machine.state.snapshot()):
                journal.keep_snapshots({"c": encode_snapshot(snapshot)})
            if now_ms not in stalls or now_ms == len(bids):
                if step := machine.slow_step():
                    machine.handle(Adopt(step()), machine.state.now_ms)
                machine.handle(Release(2 if now_ms < len(bids) else len(bids)), now_ms)
        assert verify(journal, "c").spend == machine.state.status().spend
        decided = list(journal.decisions("c"))
    assert [event.seq for event in decided] == list(range(1, len(bids) + 1))
    return [event.payment for event in decided]


@pytest.mark.parametrize("mechanism", ONLINE)
@given(offers, endings, st.integers(0, 40), moments, moments)
@settings(max_examples=60)
def test_no_order_of_arrivals_and_restarts_overspends_or_changes_a_payment(
    mechanism, bids, ending, budget, restarts, stalls
):
    terms = campaign(mechanism, budget=budget, closes_at=from_ms(20), **ending)
    payments = play(terms, bids, restarts, stalls)
    assert payments == play(terms, bids)
    assert sum(payment or 0 for payment in payments) <= budget


@pytest.mark.parametrize("mechanism", ["smart", "m-sensing"])
@given(offers, moments, moments)
@settings(max_examples=40)
def test_restarts_change_no_sealed_award(mechanism, bids, restarts, stalls):
    terms = campaign(mechanism, closes_at=from_ms(10))
    assert play(terms, bids, restarts, stalls) == play(terms, bids)


@pytest.mark.parametrize("mechanism", [name for name in ONLINE if MECHANISMS[name].truthful])
@given(offers, st.integers(0, 40), st.integers(0, 7), st.integers(0, 40))
@settings(max_examples=60)
def test_no_lie_pays_under_a_budget(mechanism, bids, budget, back, lie):
    terms, liar = campaign(mechanism, budget=budget, observe=1), len(bids) - 1 - back
    cost, tasks = bids[liar]
    honest = play(terms, bids)[liar]
    lying = play(terms, [*bids[:liar], (lie, tasks)])[liar]
    assert (0 if honest is None else honest - cost) >= (0 if lying is None else lying - cost)


def test_seq_survives_an_event_that_follows_rejections_which_leave_no_trace():
    worthless = [(25, [])] * 4
    terms = campaign("online-smart", observe_until=from_ms(4))
    assert play(terms, [*worthless, (1, ["h"])], restarts={4}, stalls={4}) == [None] * 4 + [21]


@pytest.mark.parametrize("mechanism", ONLINE)
def test_a_closed_campaign_frees_its_rule_and_its_tasks(mechanism):
    machine = Machine(
        CampaignState.prepare(campaign(mechanism, observe=1, closes_at=from_ms(9))),
        lambda event: None,
    )
    held = [weakref.ref(machine.state.live.rule), weakref.ref(machine.state.live.market)]
    machine.handle(Close(), 0)
    assert [reference() for reference in held] == [None, None]
