"""Which reply answers which message."""

import asyncio

import pytest

from streamauction import Arrival, Delivery, RefusedError, StreamAuctionError
from streamauction.client import Gateway
from streamauction.client.sender import WINDOW
from tests.client.scripted import ScriptedBroker, decision

AWARD = {"type": "award", "id": "x", "campaign": "c", "user": "ann", "payment": "1"} | {
    "currency": "EUR",
    "deliver_by": "2027-01-01T00:00:00Z",
    "tasks": {"a": "1"},
}
ANNOUNCEMENT = {"campaign": "c", "open": True, "currency": "EUR", "decimals": 2, "sealed": False}


def bid(**more):
    return Arrival(campaign="c", user="ann", bid=1, tasks=["a"], **more)


def gateway_on(broker, timeout_s=30):
    return broker.serving(Gateway("mqtt://unused", "gateway", timeout_s=timeout_s))


async def answered(broker, call, *replies):
    calling = asyncio.ensure_future(call)
    await broker.next_sent()
    broker.reply(*replies)
    return await calling


@pytest.mark.parametrize(("offers", "seq"), [(True, 2), (None, 1)])
async def test_a_decision_with_no_offer_answers_an_offer_only_where_offers_are_ignored(offers, seq):
    broker = ScriptedBroker()
    broker.announced = [ANNOUNCEMENT | {"offers": offers}]
    async with gateway_on(broker) as gateway:
        replies = decision("c", 1), decision("c", 2, offer="trip")
        assert (await answered(broker, gateway.submit(bid(offer="trip")), *replies)).seq == seq


async def test_late_replies_to_a_bid_do_not_answer_its_delivery():
    broker, error = ScriptedBroker(), {"type": "error", "code": "paused", "message": ""}
    async with gateway_on(broker) as gateway:
        delivering = gateway.deliver(Delivery(campaign="c", user="ann", tasks=["a"]))
        late = AWARD, error | {"campaign": "c", "user": "ann"}, ["junk"], {"type": "new"}
        assert (await answered(broker, delivering, *late, decision("c", 7))).seq == 7


async def test_submit_asks_again_for_an_awards_lost_decision_and_minds_silence():
    broker = ScriptedBroker()
    async with gateway_on(broker, timeout_s=1.5) as gateway:
        submitting = asyncio.ensure_future(gateway.submit(bid()))
        for reply in (AWARD, AWARD, decision("c", 1)):
            assert (await broker.next_sent())["bid"] == "1"
            broker.reply(reply)
        assert (await submitting).seq == 1
        with pytest.raises(StreamAuctionError, match="no answer within"):
            await answered(broker, gateway.submit(bid()), AWARD)


async def test_the_list_holds_each_open_campaigns_latest_announcement():
    broker = ScriptedBroker()
    other = ANNOUNCEMENT | {"campaign": "b"}
    broker.announced = [other, ANNOUNCEMENT, "junk", other | {"open": False}]
    async with gateway_on(broker) as gateway:
        assert [each.campaign for each in await gateway.campaigns()] == ["c"]


@pytest.mark.parametrize("offer", ["x" * 300, " ", 1.5])
async def test_the_refusal_of_an_unreadable_offer_is_heard_though_it_cannot_repeat_it(offer):
    broker, error = ScriptedBroker(), {"type": "error", "code": "malformed", "message": "offer"}
    broker.announced = [ANNOUNCEMENT | {"offers": True}]
    async with gateway_on(broker, timeout_s=5) as gateway:
        await gateway.campaigns()
        with pytest.raises(RefusedError, match="offer"):
            refusal = error | {"campaign": "c", "user": "ann"}
            await answered(broker, gateway.bid(bid(offer=offer)), refusal)


def bid_in(campaign, user="ann"):
    return Arrival(campaign=campaign, user=user, bid=1, tasks=["a"])


async def next_of(broker, campaign):
    while (sent := await broker.next_sent())["campaign"] != campaign:
        pass
    return sent


@pytest.mark.parametrize("users", [["ann", "ann"], [f"u{n}" for n in range(2 * WINDOW)]])
async def test_a_campaign_that_waits_for_answers_holds_up_no_other(users):
    broker = ScriptedBroker()
    async with gateway_on(broker) as gateway:
        stuck = [asyncio.ensure_future(gateway.bid(bid_in("slow", user))) for user in users]
        await broker.next_sent()
        for seq, user in enumerate(["bob", "cy"], 1):
            calling = asyncio.ensure_future(gateway.bid(bid_in("quick", user)))
            assert (await next_of(broker, "quick"))["user"] == user
            broker.reply(decision("quick", seq, user))
            assert (await calling).seq == seq
        assert not any(call.done() for call in stuck)
    await asyncio.gather(*stuck, return_exceptions=True)


async def test_a_campaigns_calls_keep_their_order_behind_two_about_one_bid():
    broker, users = ScriptedBroker(keeps_decisions=True), ["ann", "ann", "bob"]
    async with gateway_on(broker) as gateway:
        calls = asyncio.gather(*[gateway.bid(bid_in("c", user)) for user in users])
        for user in users:
            assert (await broker.next_sent())["user"] == user
            broker.reply(decision("c", 1, user))
        assert [answer.user for answer in await calls] == users


async def test_place_returns_a_sealed_bids_receipt():
    broker, receipt = ScriptedBroker(), {"type": "receipt", "campaign": "c", "user": "ann"}
    async with gateway_on(broker) as gateway:
        assert (await answered(broker, gateway.place(bid()), receipt)).model_dump() == receipt
        assert (await answered(broker, gateway.place(bid()), decision("c", 1))).seq == 1
