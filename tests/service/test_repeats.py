"""No command takes effect twice or out of its order, however it comes again."""

import threading
from uuid import UUID

import pytest

from streamauction.messages.streams import Stream
from tests.service.test_fair_queue import until
from tests.service.test_loop import BID, HOUR_MS, TERMS, MemoryShard

RAISE, LOWER = ({"action": "amend", "changes": {"budget": budget}} for budget in (1000, 100))
PAUSE, RESUME = {"action": "pause"}, {"action": "resume"}
# Each gives the fields and the envelope of the command with this number, at first or again.
WAYS = {
    "by a client's retry": lambda n, again: ({"request": f"{n:032x}"}, {}),
    "under a plain name": lambda n, again: ({"request": f"r{n}"}, {}),
    "from an MQTT session": lambda n, again: ({}, {"packet_id": n + 1, "is_reread": again}),
    "from Kafka": lambda n, again: ({}, {"place": (0, n, 5)}),
}


async def give(shard, command, **envelope):
    """Returns the error's code."""
    replies = await shard.step({"campaign": "c"} | command, stream=Stream.CONTROL, **envelope)
    return (replies[-1][1]["error"] or {}).get("code")


async def give_all(shard, commands, way, again=False):
    ways = [WAYS[way](number, again) for number in range(len(commands))]
    return [
        await give(shard, c | fields, **e) for c, (fields, e) in zip(commands, ways, strict=True)
    ]


@pytest.mark.parametrize("way", WAYS)
async def test_old_commands_change_nothing_and_get_their_old_errors(way):
    commands = [
        RAISE,
        RESUME,
        {"action": "void", "user": "ann"},
        {"action": "amend", "changes": {}},
    ]
    async with (shard := MemoryShard(deliver_within="1h", budget=1000)):
        codes = await give_all(shard, commands, way)
        assert codes == [None, None, "unknown_bid", None]
        await shard.step(BID)
        for command in (LOWER, PAUSE):
            await give(shard, command)
    async with shard:
        before = await shard.status()
        assert await give_all(shard, commands, way, again=True) == codes
        assert await shard.status() == before
    assert (before["budget"], before["phase"], before["open_awards"]) == ("100", "paused", 1)


@pytest.mark.parametrize("way", WAYS)
async def test_a_close_from_before_the_opening_closes_nothing(way):
    close = [{"action": "close", "campaign": "later"}]
    async with (shard := MemoryShard()):
        assert await give_all(shard, close, way) == ["unknown_campaign"]
        await shard.command(action="open", terms=TERMS | {"campaign": "later"})
    async with shard:
        assert await give_all(shard, close, way, again=True) == ["unknown_campaign"]
        assert await shard.reasons(BID | {"campaign": "later"}) == ["selected"]


@pytest.mark.parametrize("request_", [None, "always the same"])
async def test_the_same_words_are_obeyed_whenever_they_are_meant(request_):
    async with MemoryShard() as shard:
        for packet_id, command in enumerate([PAUSE, RESUME] * 3):
            await give(shard, command | {"request": request_}, packet_id=1 + packet_id % 2)
            assert ((await shard.status())["phase"] == "paused") == (command is PAUSE)


@pytest.mark.parametrize(("name", "phase"), [("nightly", "paused"), (str(UUID(int=7)), "deciding")])
async def test_only_a_plain_name_can_be_used_again_the_next_day(name, phase):
    async with MemoryShard() as shard:
        await give(shard, PAUSE | {"request": name})
        await give(shard, RESUME)
        shard.now_ms = 24 * HOUR_MS
        await give(shard, PAUSE | {"request": name})
        assert (await shard.status())["phase"] == phase


async def test_a_retry_that_was_passed_over_stays_so_when_kafka_gives_it_again():
    async with MemoryShard() as shard:
        commands = list(enumerate([RAISE | {"request": "r"}, LOWER, RAISE | {"request": "r"}]))
        for shard.now_ms in (0, 24 * HOUR_MS):
            for offset, command in commands:
                await give(shard, command, place=(0, offset, 0))
            assert (await shard.status())["budget"] == "100"


async def test_a_topic_that_was_made_again_is_obeyed():
    async with MemoryShard() as shard:
        await give(shard, RAISE, place=(0, 57, 1000))
        await give(shard, LOWER, place=(0, 0, 2000))
        assert (await shard.status())["budget"] == "100"


async def test_a_journal_without_commands_passes_over_those_from_before_its_last_event():
    async with (shard := MemoryShard(budget=100)):
        shard.now_ms = 2000
        await shard.step(BID)
    shard.now_ms = 9000
    async with shard:
        await give(shard, RAISE, place=(0, 0, 1000), is_reread=True)
        await give(shard, PAUSE, place=(0, 1, 3000), is_reread=True)
        status = await shard.status()
    assert (status["budget"], status["phase"]) == ("100", "paused")


@pytest.mark.parametrize(("between", "code"), [([], None), ([LOWER], "not_allowed")])
async def test_a_command_that_had_to_wait_is_obeyed_unless_a_later_one_was(between, code):
    async with MemoryShard(
        mechanism="online-smart", observe=1, tasks=dict.fromkeys("abc", 10)
    ) as shard:
        waiting, may_build = RAISE | {"request": "r"}, threading.Event()
        rule = shard.monitor.machines[0].state.live.rule
        rule.build = lambda build=rule.build: may_build.wait(60) and build()
        await shard.step(BID, BID | {"user": "bob"})
        assert [await give(shard, waiting) for _ in range(2)] == ["busy"] * 2
        may_build.set()
        await until(shard, 1)
        for command in between:
            await give(shard, command)
        assert await give(shard, waiting) == code
        assert (await shard.status())["budget"] == ("100" if between else "1000")
