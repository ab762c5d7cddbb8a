"""A link that dies without a sign, too shortly before a deadline for the service to notice."""

import asyncio
import json
import time

from streamauction import Arrival
from streamauction.client import Gateway
from streamauction.messages.arrival import Delivery
from tests.support.mosquitto import Mosquitto
from tests.support.relay import Relay
from tests.support.service import Service

TERMS = {"campaign": "c", "currency": "JPY", "mechanism": "half-marginal", "tasks": {"a": 10}}


async def test_a_delivery_that_the_broker_had_in_time_is_paid(tmp_path):
    campaign = tmp_path / "campaign.json"
    campaign.write_text(json.dumps(TERMS | {"deliver_within": "2s"}))
    with (
        Mosquitto(tmp_path / "broker") as broker,
        Relay(broker.port) as relay,
        Service(tmp_path, "--broker", f"mqtt://127.0.0.1:{relay.port}", "--campaign", campaign),
    ):
        async with Gateway(f"mqtt://127.0.0.1:{broker.port}", "north") as gateway:
            award = await gateway.bid(Arrival(campaign="c", user="ann", bid=1, tasks=["a"]))
            relay.silence()
            delivery = Delivery(campaign="c", user="ann", tasks=["a"])
            decision = asyncio.ensure_future(gateway.deliver(delivery))
            await asyncio.sleep(award.deliver_by.timestamp() + 0.5 - time.time())
            relay.drop()
            assert (await decision).reason == "delivered"
