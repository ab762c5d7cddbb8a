import asyncio

import pytest

from streamauction import RefusedError
from streamauction.client.control import ask
from streamauction.messages.control import Command
from tests.client.scripted import ScriptedBroker

PAUSE = Command(action="pause", campaign="c")
BUSY = {"request": None, "error": {"code": "busy", "message": "ask again"}}


@pytest.mark.parametrize("keeps_decisions", [False, True])
async def test_a_busy_auctioneer_is_asked_again(keeps_decisions):
    broker = ScriptedBroker(keeps_decisions)
    asking = asyncio.ensure_future(ask(broker, PAUSE, 15))
    for reply in (BUSY, BUSY, {"request": None}):
        assert (await broker.next_sent())["action"] == "pause"
        broker.reply(reply)
    assert await asking == []


async def test_one_that_stays_busy_is_reported_as_that():
    broker = ScriptedBroker()
    broker.reply(BUSY)
    with pytest.raises(RefusedError, match="ask again"):
        await ask(broker, PAUSE, 0.5)
