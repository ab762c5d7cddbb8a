"""Limits, and changes to a live campaign."""

import pytest

from streamauction import Arrival, Delivery, RefusedError
from streamauction.brokers.registry import broker_for
from streamauction.client import Gateway
from streamauction.client.control import results_of
from streamauction.messages.control import Command
from tests.support.rig import PATIENCE_S


def bid(campaign, user, tasks="a"):
    return Arrival(campaign=campaign, user=user, bid=1, tasks=list(tasks))


async def refusal_of(call):
    with pytest.raises(RefusedError) as refusal:
        await call
    return f"{refusal.value.code} {refusal.value.message}"


async def announced(gateway, name):
    return next((each for each in await gateway.campaigns() if each.campaign == name), None)


async def test_limits_go_by_the_sender_and_use_up_no_bid(rig):
    limits = {"gateways": ["north"], "own_users": True, "tasks_per_bid": 2, "paid_per_user": "6"}
    name = await rig.open(limits=limits)
    async with Gateway(rig.settings, "north") as north, Gateway(rig.settings, "south") as south:
        assert "not_allowed gateways" in await refusal_of(south.submit(bid(name, "south:ann")))
        assert "not_allowed own_users" in await refusal_of(north.submit(bid(name, "south:ann")))
        assert "too_large" in await refusal_of(north.submit(bid(name, "north:ann", "abc")))
        decision = await north.submit(bid(name, "north:ann", "ab"))
    assert (decision.seq, decision.payment) == (1, 6)


async def test_a_campaign_is_paused_amended_and_resumed_and_gateways_see_it(rig):
    name = await rig.open(deliver_within="1h", budget="6", limits={"tasks_per_bid": 1})
    async with Gateway(rig.settings, "north") as gateway:
        await gateway.bid(bid(name, "ann"))
        await rig.command("pause", campaign=name)
        assert (await announced(gateway, name)).paused
        assert "paused" in await refusal_of(gateway.bid(bid(name, "bob", "b")))
        assert (await gateway.deliver(Delivery(campaign=name, user="ann", tasks=["a"]))).accepted
        await rig.command("amend", campaign=name, changes={"budget": "9", "limits": None})
        await rig.command("resume", campaign=name)
        assert (await announced(gateway, name)).paused is None
        assert (await gateway.bid(bid(name, "bob", "bc"))).payment == 4
    asking = Command(action="terms", campaign=name)
    (terms,) = [r.terms for r in await results_of(broker_for(rig.settings), asking, PATIENCE_S)]
    assert (terms.budget, terms.limits, list(terms.tasks)) == (9, None, ["a", "b", "c"])


async def test_a_closed_campaign_leaves_the_list_and_ends_with_its_last_award(rig):
    name = await rig.open(deliver_within="1h")
    async with Gateway(rig.settings, "north") as gateway:
        assert (await announced(gateway, name)).tasks == ["a", "b", "c"]
        for user in "ab":
            await gateway.bid(bid(name, user, user))
        (closing,) = await rig.command("close", campaign=name)
        assert await announced(gateway, name) is None
        await gateway.deliver(Delivery(campaign=name, user="a", tasks=["a"]))
        (closed,) = await rig.command("void", campaign=name, user="b")
        assert (await gateway.submit(bid(name, "b", "b"))).reason == "voided"
    assert (closing.phase, closing.reserved) == ("delivering", 8)
    assert (closed.phase, closed.spend, closed.lapsed) == ("closed", 5, 3)
