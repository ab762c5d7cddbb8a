"""What the monitor counts, logs and remembers."""

from itertools import pairwise
from math import sin, tau

import pytest
from structlog.testing import capture_logs

from streamauction.auction.live_campaign import Sample
from streamauction.monitoring import history, monitor
from streamauction.monitoring.monitor import OTHERS, Counts, GatewayCounts
from streamauction.service import snapshots
from tests.service.test_loop import BID, DELIVERY, HOUR_MS, MemoryShard

DAY_MS = 24 * HOUR_MS


async def test_an_awards_end_counts_for_the_gateway_that_bid():
    terms = {"deliver_within": "10s", "confirmed_by": "checker", "tasks": dict.fromkeys("abcd", 10)}
    bids = [BID | {"user": task, "tasks": [task]} for task in "abcd"]
    async with MemoryShard(**terms) as shard:
        await shard.step(*bids, bids[0])
        await shard.step(BID | {"user": "loser"}, BID | {"bid": "x"}, sender="south")
        deliveries = DELIVERY | {"user": "a"}, DELIVERY | {"user": "b", "tasks": []}
        await shard.step(*deliveries, sender="checker")
        await shard.command(action="void", user="c")
        assert await shard.reasons(after_ms=10_000) == ["not_delivered"]
        await shard.step()
        assert shard.monitor.gateways == {
            "north": Counts(bids=4, awards=4, deliveries=1, lapses=2),
            "south": Counts(bids=1, errors={"malformed": 1}),
        }
        assert (shard.monitor.accepted, shard.monitor.rejected) == (1, 4)


async def test_a_sealed_bid_counts_once():
    async with MemoryShard(mechanism="m-sensing") as shard:
        await shard.step(BID)
        await shard.command(action="close")
        while not shard.monitor.accepted + shard.monitor.rejected:
            await shard.step()
        assert shard.monitor.gateways == {"north": Counts(bids=1, wins_on_promise=1)}


def test_made_up_names_are_bounded_lose_no_count_and_leave_room_for_real_ones():
    counts = GatewayCounts()
    for number in range(5000):
        counts.count_error(f"made-up-{number}", "not_allowed")
    counts["north"].bids += 1
    assert len(counts) == monitor.REFUSED_NAMES_MAX + 2
    for number in range(5000):
        counts[f"bidder-{number}"].bids += 1
    counts.count_error("north", "paused")
    assert len(counts) == monitor.NAMES_MAX and OTHERS in counts
    assert counts["north"] == Counts(bids=1, errors={"paused": 1})
    assert sum(each.bids + each.errors.total() for each in counts.values()) == 10_002


async def test_the_log_tells_each_change_once():
    async with MemoryShard(deliver_within="1h") as shard:
        await shard.step(BID)
        changes = {"budget": 70, "limits": {"blocked_users": ["x", "y"], "tasks_per_bid": 3}}
        with capture_logs() as lines:
            for _ in range(2):
                await shard.command(action="amend", changes=changes)
                await shard.command(action="pause")
                await shard.command(action="void", user="ann")
            await shard.command(action="resume")
            await shard.step()
    amended, _, voided, _ = told = [line for line in lines if line["event"] != "phase changed"]
    events = ["campaign amended", "campaign paused", "award voided", "pause ended"]
    assert [line["event"] for line in told] == events
    assert (amended["budget"], amended["limits"]) == (
        "70",
        {"blocked_users": 2, "tasks_per_bid": 3},
    )
    assert (voided["campaign"], voided["user"], voided["gateway"]) == ("c", "ann", "north")


async def test_the_history_follows_time_and_survives_a_restart(monkeypatch):
    monkeypatch.setattr(snapshots, "EVENTS_BETWEEN_MIN", 1)
    monkeypatch.setattr(snapshots, "_BYTES_PER_EVENT", 10**9)
    shard = MemoryShard(refill="4s", deliver_within="1h")
    async with shard:
        await shard.step(BID | {"offer": 1})
        shard.monitor.pass_time(0)
        await shard.step(DELIVERY | {"offer": 1})
        for shard.now_ms in (1000, 3000, 5000):
            shard.monitor.pass_time(shard.now_ms)
        await shard.step(BID | {"offer": 2, "bid": 99})
    async with shard:
        assert shard.monitor.shards[0].views["c"].history == [
            Sample(0, paid=0, reserved=5, lapsed=0, coverage=0),
            Sample(1000, paid=5, reserved=0, lapsed=0, coverage=7500),
            Sample(3000, paid=5, reserved=0, lapsed=0, coverage=2500),
            Sample(5000, paid=5, reserved=0, lapsed=0, coverage=0),
        ]


def test_a_years_history_is_bounded_even_and_does_not_beat_against_the_day():
    samples, now_ms = [], 0
    while (now_ms := now_ms + max(1000, history.step_ms(samples) // 20)) < 365 * DAY_MS:
        if history.is_due(samples, now_ms):
            coverage = round(5000 + 5000 * sin(tau * now_ms / DAY_MS))
            history.extend(samples, Sample(now_ms, now_ms, 0, 0, coverage))
            assert len(samples) <= history.STEPS_MAX + 2
    assert samples[0].time_ms == 1000 and len(samples) >= history.STEPS_MAX // 2
    assert all(sample.paid == sample.time_ms for sample in samples)
    step_ms = history.step_ms(samples)
    assert all(0 < b.time_ms - a.time_ms < 2 * step_ms for a, b in pairwise(samples))
    assert [s.coverage for s in samples[2:-1]] == pytest.approx(
        [5000] * (len(samples) - 3), abs=1500
    )


async def test_the_plots_since_the_last_snapshot_are_made_again_from_the_events():
    async with (shard := MemoryShard(refill="4s")):
        shard.now_ms = 1500
        await shard.step(BID)
    shard.now_ms = 6500
    async with shard:
        samples = shard.monitor.shards[0].views["c"].history
    assert [(sample.time_ms, sample.paid, sample.coverage) for sample in samples] == [
        (0, 0, 0),
        (1000, 0, 0),
        *((at, 5, max(0, 10_000 - (at - 1500) * 10 // 4)) for at in range(2000, 7000, 1000)),
    ]


@pytest.mark.parametrize(
    ("budget", "left"), [("budget", "budget_left"), ("budget_per_day", "left_today")]
)
async def test_the_status_and_the_log_say_when_the_money_is_gone(budget, left):
    async def money():
        status = await shard.status()
        return status[left], status.get("budget_gone")

    bids = [BID | {"user": task, "tasks": [task], "bid": 20} for task in "abcd"]
    async with MemoryShard(tasks=dict.fromkeys("abcd", 96), **{budget: 100}) as shard:
        with capture_logs() as lines:
            await shard.step(bids[0])
            assert await money() == ("52", None)
            await shard.step(bids[1])
            assert await shard.reasons(bids[2]) == ["not_selected"]
            assert await money() == ("4", budget)
            await shard.command(action="amend", changes={budget: 144})
            assert await money() == ("48", None)
            await shard.step(bids[3])
            assert await money() == ("0", budget)
        assert sum("budget is gone" in line["event"] for line in lines) == 2
        shard.now_ms = DAY_MS
        assert await money() == (("0", budget) if budget == "budget" else ("144", None))


def test_a_gateway_fails_by_its_last_hours_and_not_by_a_pause():
    counts = GatewayCounts()
    counts["north"].deliveries = counts["north"].bids = 1000
    for now_ms in (0, HOUR_MS, 2 * HOUR_MS):
        counts.mark(now_ms)
    counts["north"].errors["paused"] = 50
    assert counts.failures_of("north") == []
    counts["north"].lapses, counts["north"].errors["malformed"] = 10, 30
    assert counts.failures_of("north") == ["let 10 of 10 awards lapse", "had 30 messages refused"]
    for now_ms in (3 * HOUR_MS, 4 * HOUR_MS):
        counts.mark(now_ms)
    assert counts.failures_of("north") == []
