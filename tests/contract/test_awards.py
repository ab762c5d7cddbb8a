"""Paying on delivery, users who return, and quotes."""

import asyncio
import json
from contextlib import closing
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from streamauction import Arrival, Award, Delivery, Quote, RefusedError
from streamauction.auction.events import DeliveredLate
from streamauction.books.explanation import explain
from streamauction.books.verification import verify
from streamauction.brokers.registry import broker_for
from streamauction.client import Gateway, Payer
from tests.support.rig import PATIENCE_S


def bid(campaign, user="ann", tasks="a", **more):
    return Arrival(campaign=campaign, user=user, bid="0.01", tasks=list(tasks), **more)


def delivery(campaign, user="ann", tasks="a", **more):
    return Delivery(campaign=campaign, user=user, tasks=list(tasks), **more)


async def code_of(call):
    with pytest.raises(RefusedError) as refusal:
        await call
    return refusal.value.code


async def test_an_award_reserves_and_its_delivery_is_all_that_a_payer_hears_of(rig):
    name = await rig.open(deliver_within="1h")
    async with Gateway(rig.settings, "north") as gateway:
        award = await gateway.bid(bid(name, tasks="ab"))
        assert await gateway.bid(bid(name, tasks="ab")) == award
        waiting = asyncio.ensure_future(gateway.submit(bid(name, tasks="ab")))
        loser = await gateway.bid(bid(name, "bob"))
        assert await code_of(gateway.deliver(delivery(name, "nobody"))) == "unknown_bid"
        assert await code_of(gateway.deliver(delivery(name, tasks="z"))) == "no_tasks"
        assert not waiting.done()
        paid = await gateway.deliver(delivery(name, tasks="a"))
        assert await gateway.deliver(delivery(name, tasks="ab")) == await waiting == paid
        assert await gateway.bid(bid(name, tasks="ab")) == paid
        assert isinstance(await gateway.bid(bid(name, "cy", "b")), Award), "the missed task reopens"
    assert (award.payment, award.tasks) == (8, {"a": 5, "b": 3})
    assert (paid.id, paid.seq, paid.payment, paid.reason) == (award.id, 2, 5, "partly_delivered")
    heard = []
    async with Payer(rig.settings, "payer") as payer, asyncio.timeout(PATIENCE_S):
        while len(heard) < 2:
            if (decision := await anext(payer)).campaign == name:
                heard.append(decision)
    assert heard == [loser, paid]


async def test_an_award_lapses_with_no_traffic_and_a_late_delivery_is_not_paid(rig):
    name = await rig.open(deliver_within="1s")
    async with Gateway(rig.settings, "north") as gateway:
        lapsed = await gateway.submit(bid(name))
        assert await gateway.deliver(delivery(name)) == lapsed
    assert (lapsed.accepted, lapsed.reason) == (False, "not_delivered")


async def test_explain_tells_a_late_delivery_from_none_even_after_the_close(rig):
    name = await rig.open(deliver_within="1s")
    async with Gateway(rig.settings, "north") as gateway:
        await asyncio.gather(*(gateway.submit(bid(name, user, user)) for user in "abc"))
        await gateway.deliver(delivery(name, "a"))
        await rig.command("close", campaign=name)
        for _ in range(2):
            await gateway.deliver(delivery(name, "b", "b"))
    rig.service.kill()
    await asyncio.to_thread(rig.service.start)
    async with Gateway(rig.settings, "north") as gateway:
        assert (await gateway.submit(bid(name, "d"))).seq == 4
    with closing(await broker_for(rig.settings).read_journal(rig.service.data, name)) as journal:
        told = [explain(journal, journal.events_of_user(name, user)) for user in "abc"]
        noted = [event.user for event in journal.events(name) if isinstance(event, DeliveredLate)]
        assert (verify(journal, name).spend, noted) == (0, ["a", "b"])
    assert ["too late" in facts["why"] for facts in told] == [True, True, False]


async def test_a_delivery_that_waited_in_the_broker_past_its_deadline_is_paid(rig):
    name = await rig.open(deliver_within="4s")
    async with rig.wire() as wire:
        award = Award(**await wire.ask(bid(name).encode()))
        rig.service.kill()
        if not rig.is_embedded:  # That broker ends with the service, and so holds nothing.
            await wire.send(delivery(name).encode(), campaign=name)
        await asyncio.sleep((award.deliver_by - datetime.now(UTC)).total_seconds())
        await asyncio.to_thread(rig.service.start)
        if rig.is_embedded:
            async with rig.wire(gateway=wire.gateway) as again:
                decision = await again.ask(delivery(name).encode())
        else:
            while (decision := json.loads(await wire.next()))["type"] == "award":
                pass
    assert (decision["reason"], decision["payment"]) == ("delivered", "5.00")


async def test_each_offer_of_a_user_who_returns_gets_its_own_answers(rig):
    name = await rig.open(refill="1h", deliver_within="1h")
    trips = {"trip-1": "a", None: "b", "trip-3": "c"}
    async with Gateway(rig.settings, "north") as gateway:
        awards = await asyncio.gather(
            *[gateway.bid(bid(name, tasks=task, offer=offer)) for offer, task in trips.items()]
        )
        decisions = await asyncio.gather(
            *[gateway.deliver(delivery(name, tasks=t, offer=offer)) for offer, t in trips.items()]
        )
    assert [(d.offer, d.payment) for d in decisions] == [("trip-1", 5), (None, 3), ("trip-3", 2)]
    assert [d.id for d in decisions] == [award.id for award in awards]


async def test_other_campaigns_ignore_the_offer(rig):
    name = await rig.open(deliver_within="1h")
    async with Gateway(rig.settings, "north") as gateway:
        award = await gateway.bid(bid(name, offer="trip-1"))
        decision = await gateway.deliver(delivery(name, offer="trip-2"))
    assert (decision.id, decision.offer, decision.accepted) == (award.id, None, True)


async def test_a_quote_tells_the_price_and_stores_nothing(rig):
    name, secret = await rig.open(mechanism="tariff", refill="7d"), await rig.open()
    async with Gateway(rig.settings, "north") as gateway:
        one, both = await asyncio.gather(
            gateway.quote(Quote(campaign=name, tasks=["a"], request="q")),
            gateway.quote(Quote(campaign=name, tasks=["a", "b", "z"], request="q")),
        )
        assert await code_of(gateway.quote(Quote(campaign=secret, tasks=["a"]))) == "not_allowed"
        decision = await gateway.submit(bid(name, tasks="ab"))
    assert (one.request, list(one.tasks), list(both.tasks)) == ("q", ["a"], ["a", "b"])
    assert 0 < one.payment < both.payment
    assert decision.seq == 1 and abs(decision.payment - both.payment) <= Decimal("0.02")
