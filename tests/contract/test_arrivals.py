import asyncio
import json
from decimal import Decimal

import h3
import pytest

from streamauction import Arrival, RefusedError
from streamauction.client import Gateway, Payer
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from tests.support.bad_arrivals import BAD_ARRIVALS
from tests.support.rig import PATIENCE_S, arrival


async def test_an_arrival_gets_one_decision_and_a_repeat_gets_the_same_bytes(rig):
    name = await rig.open()
    async with rig.wire() as wire, rig.wire() as other_gateway:
        await wire.send(arrival(name, tasks=["a", "b"]))
        first = await wire.next()
        await other_gateway.send(arrival(name, bid=1, tasks=["b", "a", "a"], unknown="ignored"))
        assert await other_gateway.next() == first
        changed = await wire.ask(arrival(name, bid="1.01", tasks=["a", "b"]))
        loser = await wire.ask(arrival(name, user=17))
    assert json.loads(first) | {"id": None} == {
        "type": "decision",
        "id": None,
        "campaign": name,
        "seq": 1,
        "user": "ann",
        "accepted": True,
        "payment": "8.00",
        "currency": "EUR",
        "reason": "selected",
    }
    assert (changed["code"], changed["campaign"], changed["user"]) == ("already_bid", name, "ann")
    assert loser.keys() == json.loads(first).keys()
    assert (loser["seq"], loser["user"], loser["payment"]) == (2, "17", None)
    assert (loser["accepted"], loser["reason"]) == (False, "not_selected")


async def test_each_bad_message_gets_an_error_and_uses_up_no_bid(rig):
    name = await rig.open()
    async with rig.wire() as wire:
        for label, (payload, code, words) in BAD_ARRIVALS.items():
            reply = await wire.ask(payload.replace(b"CAMPAIGN", name.encode()))
            assert (reply["type"], reply["code"]) == ("error", code), label
            assert words in reply["message"], label
        decision = await wire.ask(arrival(name))
    assert (decision["seq"], decision["accepted"]) == (1, True)


async def test_a_message_may_reach_the_limits_and_no_further(rig):
    name = await rig.open()
    full = arrival(name, tasks=["a", *range(19_999)]).ljust(MESSAGE_BYTES_MAX)
    async with rig.wire() as wire:
        assert (await wire.ask(full + b" "))["code"] == "too_large"
        assert (await wire.ask(full))["payment"] == "5.00"


async def test_a_route_stands_for_the_cells_along_it(rig):
    start, end = h3.latlng_to_cell(41.14, -8.61, 9), h3.latlng_to_cell(41.15, -8.60, 9)
    area = h3.grid_disk(start, 12)
    name = await rig.open(tasks=dict.fromkeys(area, "2.00"))
    async with rig.wire() as wire:
        decision = await wire.ask(arrival(name, tasks=None, route=[[-8.61, 41.14], [-8.60, 41.15]]))
    assert Decimal(decision["payment"]) >= h3.grid_distance(start, end) + 1 > 2


async def test_odd_names_stay_text(rig):
    name = await rig.open(campaign="a/+/# '); -- \x00 é\n")
    async with rig.wire() as wire:
        decision = await wire.ask(arrival(name, user='"\\\x1b[2J\x00😀'))
    assert (decision["campaign"], decision["user"]) == (name, '"\\\x1b[2J\x00😀')


async def test_the_gateway_returns_decisions_and_raises_errors(rig):
    name = await rig.open()
    bids = [Arrival(campaign=name, user=f"u{n}", bid="1", tasks=["a"]) for n in range(700)]
    async with Gateway(rig.settings, "typed") as gateway:
        decisions = await asyncio.gather(*map(gateway.submit, bids))
        assert await gateway.submit(bids[0]) == decisions[0]
        with pytest.raises(RefusedError) as refusal:
            await gateway.submit(Arrival(campaign=name, user="u5", bid="2", tasks=["a"]))
    assert refusal.value.code == "already_bid"
    assert [decision.seq for decision in decisions] == list(range(1, 701))
    assert [decision.payment for decision in decisions[:2]] == [Decimal("5.00"), None]


async def test_a_payer_that_was_away_gets_what_it_missed_once_and_in_order(rig):
    name = await rig.open()
    bids = [Arrival(campaign=name, user=f"u{n}", bid="1", tasks=["a"]) for n in range(1500)]
    async with Gateway(rig.settings, "typed") as gateway:
        await asyncio.gather(*map(gateway.submit, bids[:1400]))
        async with Payer(rig.settings, "payer", after={name: 100}) as payer:
            await asyncio.gather(*map(gateway.submit, bids[1300:]))
            heard = []
            async with asyncio.timeout(PATIENCE_S):
                while len(heard) < 1400:
                    if (decision := await anext(payer)).campaign == name:
                        heard.append(decision.seq)
    assert heard == list(range(101, 1501))
