"""A clock that is wrong for a moment, for good, or at the start."""

import re
from datetime import date

import pytest
from structlog.testing import capture_logs

from streamauction.books.verification import verify
from streamauction.journal.codec import encode_snapshot
from streamauction.messages.moments import format_ms
from streamauction.service.clock import DOUBT_MS
from tests.service.test_loop import BID, DELIVERY, HOUR_MS, MemoryShard

DAY_MS = 24 * HOUR_MS
YEARS_MS = 730 * DAY_MS
START_MS = 1_800_000_000_000
START_DATE = date(2027, 1, 15)


def started(**terms):
    shard = MemoryShard(**terms)
    shard.now_ms = START_MS
    return shard


@pytest.mark.parametrize("step_ms", [YEARS_MS, -YEARS_MS, 2 * HOUR_MS, -2 * HOUR_MS])
async def test_a_large_step_is_told_and_not_believed(step_ms):
    async with started(deliver_within="2m", closes_at=format_ms(START_MS + HOUR_MS)) as shard:
        shard.clock_error_ms = step_ms
        with capture_logs() as lines:
            ((_, award),) = await shard.step(BID)
            assert await shard.reasons(after_ms=120_000) == ["not_delivered"]
            shard.clock_error_ms = 0
            assert (await shard.status())["phase"] == "deciding"
        assert award["deliver_by"] == format_ms(START_MS + 120_000)
        assert [line["log_level"] for line in lines if "clock" in line["event"]] == [
            "error",
            "info",
        ]


async def test_a_step_that_lasts_is_taken_and_costs_nobody_an_award():
    async with started(deliver_within="2h") as shard:
        await shard.step(BID)
        shard.clock_error_ms = 3 * DAY_MS
        await shard.step()
        shard.now_ms += DOUBT_MS - 1
        assert shard.clock.now_ms() == shard.now_ms
        shard.now_ms += 1
        assert shard.clock.now_ms() == shard.now_ms + 3 * DAY_MS
        assert await shard.reasons(DELIVERY) == ["delivered"]


async def test_a_long_sleep_of_the_machine_is_real_time():
    async with started(closes_at=format_ms(START_MS + DAY_MS)) as shard:
        shard.now_ms += 3 * DAY_MS
        assert (await shard.status())["phase"] == "closed"


@pytest.mark.parametrize("error_ms", [-START_MS, -DAY_MS, YEARS_MS])
async def test_the_step_that_mends_a_wrong_start_is_taken_at_once(error_ms):
    async with (shard := started(closes_at=format_ms(START_MS + 30 * DAY_MS))):
        await shard.step(BID)
    shard.now_ms, shard.clock_error_ms = START_MS + HOUR_MS, error_ms
    async with shard:
        assert (await shard.status())["phase"] == "deciding"
        shard.clock_error_ms = 0
        assert shard.clock.now_ms() == START_MS + HOUR_MS


@pytest.mark.parametrize(
    ("day", "phase"), [(date(2029, 1, 14), "closed"), (START_DATE, "deciding")]
)
async def test_a_start_after_years_closes_a_campaign_once_the_date_is_confirmed(day, phase):
    async with (shard := started(closes_at=format_ms(START_MS + DAY_MS))):
        pass
    shard.now_ms, shard.date = START_MS + YEARS_MS, day
    async with shard:
        assert (await shard.status())["phase"] == phase


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize("mechanism", ["tariff", "half-marginal"])
async def test_a_journal_that_is_ahead_is_told_of_and_set_back_on_request(edition, mechanism):
    terms = {"refill": "1m", "deliver_within": "1m", "budget_per_day": 9000, "limits": {}}
    terms |= {"edition": edition, "mechanism": mechanism, "tasks": dict.fromkeys("abc", 10_000)}
    async with (shard := started(**terms)):
        pass
    shard.clock_error_ms = YEARS_MS
    async with shard:
        assert await shard.reasons(BID, DELIVERY) == ["award", "delivered"]
        await shard.command(action="pause")
        await shard.command(action="resume")
        assert await shard.reasons(BID | {"user": "idle", "tasks": ["b"]}) == ["award"]
    shard.clock_error_ms = 0
    for shard.date, told in ((None, "far ahead"), (date(2027, 1, 12), "far ahead")):
        with capture_logs() as lines:
            async with shard:
                assert await shard.reasons(after_ms=120_000) == []
        assert sum(told in line["event"] for line in lines) == 1
    shard.date = START_DATE
    async with shard:
        stored = encode_snapshot(shard.monitor.machines[0].state.snapshot())
        assert max(map(int, re.findall(rb'(?<![\w."-])\d{13}\b', stored))) < START_MS + 2 * DAY_MS
        assert await shard.reasons(after_ms=65_000) == ["not_delivered"]
        assert await shard.reasons(BID | {"user": "again"}) == ["award"]
    shard.now_ms += DAY_MS
    with capture_logs() as lines:
        async with shard:
            assert (await shard.status())["left_today"] == "9000"
    assert [line for line in lines if line["log_level"] == "error"] == []
    assert verify(shard.journal, "c").last_seq == 2
