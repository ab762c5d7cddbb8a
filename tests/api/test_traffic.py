"""Every message of a real auction, as another client sees it, fits the AsyncAPI document."""

import asyncio
import json
import re
from contextlib import asynccontextmanager, suppress
from uuid import uuid4

import aiokafka
import aiomqtt
import pytest
from jsonschema import Draft7Validator

from streamauction import Arrival, Campaign, RefusedError
from streamauction.brokers.interface import Outbound
from streamauction.client import BrokerSettings, Gateway
from streamauction.client.connecting import broker_at
from streamauction.client.control import ask
from streamauction.messages.arrival import Delivery, Quote
from streamauction.messages.control import Command
from streamauction.messages.streams import Stream
from tests.api.published import DOCUMENT, validator_of
from tests.support.service import Service


def channels_of(kind, prefix):
    return {
        name: channel | {"address": channel["address"].replace("streamauction", prefix)}
        for name, channel in DOCUMENT["channels"].items()
        if name.startswith(kind)
    }


@asynccontextmanager
async def mqtt_traffic(broker, prefix):
    async def messages():
        async for message in client.messages:
            headers = dict(getattr(message.properties, "UserProperty", []))
            yield message.topic.value, headers, message.payload

    version = aiomqtt.ProtocolVersion.V5
    async with aiomqtt.Client("127.0.0.1", broker.port, protocol=version) as client:
        await client.subscribe(f"{prefix}/+/+", qos=1)
        yield messages()


@asynccontextmanager
async def kafka_traffic(broker, prefix):
    async def messages():
        async for record in consumer:
            yield record.topic, {key: value.decode() for key, value in record.headers}, record.value

    async with aiokafka.AIOKafkaConsumer(
        *(channel["address"] for channel in channels_of("kafka", prefix).values()),
        bootstrap_servers=broker.address,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    ) as consumer:
        yield messages()


async def hold_an_auction(settings):
    broker = broker_at(settings)
    terms = Campaign(campaign="a/b", currency="EUR", mechanism="m-sensing", tasks={"a": 4})
    await ask(broker, Command(action="open", terms=terms), 60)
    async with Gateway(settings, "north") as gateway:
        arrivals = [Arrival(campaign="a/b", user=bid, bid=bid, tasks=["a"]) for bid in (1, 2)]
        decisions = asyncio.gather(*map(gateway.submit, arrivals))
        with pytest.raises(RefusedError, match="different bid"):
            await asyncio.ensure_future(
                gateway.submit(arrivals[1].model_copy(update={"tasks": []}))
            )
        await ask(broker, Command(action="close", campaign="a/b"), 60)
        assert [decision.accepted for decision in await decisions] == [True, False]
        await deliver_under_a_tariff(broker, gateway)
    with pytest.raises(RefusedError):
        await ask(broker, Command(action="show", campaign="unheard-of"), 60)
    await ask(broker, Command(action="list"), 60)
    if not broker.keeps_decisions:
        async with broker.channel({}) as channel:
            requests = (b'{"campaign": "a/b"}', b'{"campaign": "unheard-of"}')
            await channel.send([Outbound(Stream.RESEND, "payer", None, body) for body in requests])


async def deliver_under_a_tariff(broker, gateway):
    standing = {"mechanism": "tariff", "refill": "1h", "deliver_within": "1h", "limits": {}}
    terms = Campaign(campaign="air", currency="EUR", tasks={"a": 4}, **standing)
    await ask(broker, Command(action="open", terms=terms), 60)
    await ask(broker, Command(action="amend", campaign="air", changes={"budget": 9}), 60)
    await ask(broker, Command(action="terms", campaign="air"), 60)
    await gateway.quote(Quote(campaign="air", tasks=["a"]))
    await gateway.bid(Arrival(campaign="air", user="ann", offer=1, bid=0, tasks=["a"]))
    await gateway.deliver(Delivery(campaign="air", user="ann", offer=1, tasks=["a"]))


def documented_as(channels, topic, body):
    """The channel and the message that the document has for it."""
    (name,) = (
        name
        for name, channel in channels.items()
        if re.fullmatch(re.sub(r"\{\w+\}", "[^/]+", channel["address"]), topic)
    )
    return name, body.get("type") or next(iter(channels[name]["messages"]))


@pytest.mark.parametrize(
    ("kind", "fixture", "traffic"),
    [("mqtt", "mosquitto", mqtt_traffic), ("kafka", "kafka", kafka_traffic)],
)
async def test_real_messages_fit_and_every_documented_one_occurs(
    kind, fixture, traffic, request, tmp_path
):
    broker, prefix = request.getfixturevalue(fixture), f"api{uuid4().hex}"
    channels = channels_of(kind, prefix)
    documented = {(name, m) for name, channel in channels.items() for m in channel["messages"]}
    seen = set()
    with Service(tmp_path, "--broker", broker.url, "--prefix", prefix):
        async with traffic(broker, prefix) as messages, asyncio.timeout(120):
            await hold_an_auction(BrokerSettings(broker.url, prefix=prefix))
            async for topic, headers, payload in until_quiet(messages, lambda: seen == documented):
                channel, name = documented_as(channels, topic, body := json.loads(payload))
                assert (channel, name) in documented
                validator_of(name).validate(body)
                described = DOCUMENT["components"]["messages"][f"{kind}_{name}"].get("headers", {})
                Draft7Validator(described).validate(headers)
                assert headers.keys() <= described.get("properties", {}).keys()
                if name == "decision":
                    assert body["id"] == headers["id" if kind == "mqtt" else "ce_id"]
                seen.add((channel, name))
    assert seen == documented


async def until_quiet(messages, is_complete):
    with suppress(TimeoutError):
        while True:
            yield await asyncio.wait_for(anext(messages), 0.2 if is_complete() else 30)
