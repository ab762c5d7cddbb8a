import asyncio

import pytest

from streamauction import StreamAuctionError
from streamauction.client import Payer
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
