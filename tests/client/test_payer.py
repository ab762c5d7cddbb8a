import asyncio

import pytest

from streamauction import StreamAuctionError
from streamauction.client import Payer
from streamauction.client import payer as payer_module
from tests.client.scripted import ScriptedBroker, decision


async def read(payer, count):
    async with asyncio.timeout(30):
        return [(await anext(payer)).id for _ in range(count)]


@pytest.mark.parametrize("keeps_decisions", [False, True])
async def test_it_starts_after_the_given_positions_and_other_campaigns_from_one(keeps_decisions):
    broker = ScriptedBroker(keeps_decisions)
    broker.reply(*[decision("a", seq) for seq in (1, 2, 3)], decision("b", 1), decision("a", 4))
    async with broker.serving(Payer("mqtt://unused", "payer", after={"a": 2})) as payer:
        assert await read(payer, 3) == ["a3", "b1", "a4"]


async def test_a_reader_that_outlives_it_gets_a_clear_error():
    broker = ScriptedBroker()
    async with broker.serving(Payer("mqtt://unused", "payer")) as payer:
        reading = asyncio.ensure_future(read(payer, 1))
        await broker.next_sent()
    with pytest.raises(StreamAuctionError, match="inside `async with`"):
        await reading


async def test_it_asks_for_a_gap_from_its_position_and_drops_repeats():
    broker = ScriptedBroker()
    broker.reply(decision("a", 9))
    async with broker.serving(Payer("mqtt://unused", "payer", after={"a": 6})) as payer:
        reading = asyncio.ensure_future(read(payer, 4))
        while "campaign" not in (request := await broker.next_sent()):
            pass
        broker.reply(*[decision("a", seq) for seq in (8, 7, 7, 9, 10)])
        assert request == {"campaign": "a", "from_seq": 7}
        assert await reading == ["a7", "a8", "a9", "a10"]


def anew(seq, user):
    """From a restored journal, which has given this seq to another."""
    return decision("a", seq, user, id=user)


OLD = [decision("a", seq) for seq in (1, 2, 3)]
FORKED = [*OLD, OLD[0], anew(2, "di"), anew(3, "eve"), anew(4, "fay")]


def payer_on(broker, **options):
    return broker.serving(Payer("mqtt://unused", "payer", **options))


async def serve_journal(broker, journal):
    """Answers requests as an auctioneer on MQTT does."""
    while True:
        request = await broker.next_sent()
        page = journal[request["from_seq"] - 1 :] if "campaign" in request else []
        broker.reply(*page, {"type": "position", "last_seq": {"a": len(journal)}})


@pytest.mark.parametrize("keeps_decisions", [False, True])
@pytest.mark.parametrize("changed", [anew(2, "di"), OLD[1] | {"payment": "2.00"}])
async def test_it_yields_what_came_before_a_seq_that_changes_and_then_stops(
    keeps_decisions, changed
):
    broker = ScriptedBroker(keeps_decisions)
    broker.reply(*OLD, *OLD, changed, anew(4, "fay"))
    async with payer_on(broker) as payer:
        assert await read(payer, 3) == ["a1", "a2", "a3"]
        for _ in range(2):
            with pytest.raises(StreamAuctionError, match=r"decision 2 of 'a' has changed.*by_id"):
                await read(payer, 1)


@pytest.mark.parametrize(
    ("topic", "after"),
    [
        (FORKED, 3),
        (FORKED, (3, "a3")),
        (FORKED[-3:], (3, "a3")),  # Restored to another cluster, whose topic is new.
        (FORKED[-3:-2], 3),
    ],
)
async def test_on_kafka_a_restore_while_it_was_stopped_is_heard_or_stops_it(topic, after):
    new = {each["id"] for each in topic if each not in OLD}
    broker = ScriptedBroker(keeps_decisions=True)
    broker.topic, broker.has_given_all = topic, True
    async with payer_on(broker, after={"a": after}) as payer:
        with pytest.raises(StreamAuctionError, match="restored"):
            await read(payer, 1)
    async with payer_on(broker, after={"a": after}, by_id=True) as payer:
        while new:
            new -= {*await read(payer, 1)}


async def test_on_kafka_a_restore_that_it_has_left_behind_does_not_stop_it():
    broker = ScriptedBroker(keeps_decisions=True)
    broker.topic, broker.has_given_all = [*FORKED, anew(5, "gus")], True
    async with payer_on(broker, after={"a": (4, "fay")}) as payer:
        assert await read(payer, 1) == ["gus"]


@pytest.mark.parametrize(
    ("journal", "after"), [([OLD[0], *FORKED[-3:]], (3, "a3")), ([OLD[0], anew(2, "di")], 3)]
)
async def test_on_mqtt_a_restore_while_it_was_stopped_is_heard_or_stops_it(
    journal, after, monkeypatch
):
    monkeypatch.setattr(payer_module, "_ASK_AGAIN_S", 0.02)
    for by_id in (False, True):
        broker = ScriptedBroker()
        serving = asyncio.ensure_future(serve_journal(broker, journal))
        broker.reply(journal[-1])
        async with payer_on(broker, after={"a": after}, by_id=by_id) as payer:
            if by_id:
                assert await read(payer, len(journal)) == [each["id"] for each in journal]
            else:
                with pytest.raises(StreamAuctionError, match=r"decision 3 of 'a' .* restored"):
                    await read(payer, 1)
        serving.cancel()


@pytest.mark.parametrize("is_restored", [False, True])
async def test_on_mqtt_it_looks_back_after_a_lost_connection(is_restored):
    broker, journal = ScriptedBroker(), [*OLD]
    serving = asyncio.ensure_future(serve_journal(broker, journal))
    async with payer_on(broker) as payer:
        assert await read(payer, 3) == ["a1", "a2", "a3"]
        journal[2:] = anew(3, "eve") if is_restored else OLD[2], anew(4, "fay")
        broker.reply()
        broker.reply(journal[-1])
        if is_restored:
            with pytest.raises(StreamAuctionError, match="decision 3 of 'a' has changed"):
                await read(payer, 1)
        else:
            assert await read(payer, 1) == ["fay"]
    serving.cancel()


async def test_positions_that_decisions_have_overtaken_are_no_restore():
    broker = ScriptedBroker()
    broker.reply(*OLD, *[{"type": "position", "last_seq": {"a": 1}}] * 9, decision("a", 4))
    async with payer_on(broker) as payer:
        assert await read(payer, 4) == ["a1", "a2", "a3", "a4"]
