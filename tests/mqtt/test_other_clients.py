"""Mosquitto's own tools and plain aiomqtt, which share no code with our clients."""

import asyncio
import json
import subprocess

import aiomqtt
import pytest

from tests.support.mosquitto import program
from tests.support.rig import PATIENCE_S, Rig, arrival


@pytest.fixture(params=["mosquitto", "embedded"])
def rig(request, tmp_path):
    url = request.getfixturevalue("mosquitto").url if request.param == "mosquitto" else None
    with Rig(tmp_path, url) as running:
        yield running


def tool(name, rig, topic, *arguments):
    port = rig.url.rpartition(":")[2]
    where = ["-h", "127.0.0.1", "-p", port, "-q", "1", "-t", f"{rig.prefix}/{topic}"]
    return ["stdbuf", "-oL", program(name), *where, *arguments]


def exchange(rig, ask_on, payload, hear_on, count):
    listening = tool("mosquitto_sub", rig, hear_on, "-d", "-C", str(count), "-W", str(PATIENCE_S))
    with subprocess.Popen(listening, stdout=subprocess.PIPE, text=True) as listener:
        next(line for line in listener.stdout if line.startswith("Subscribed"))
        subprocess.check_call(tool("mosquitto_pub", rig, ask_on, "-m", payload))
        return [json.loads(line) for line in listener.stdout if line.startswith("{")]


def test_mosquitto_pub_and_sub_work_as_gateway_and_payer(rig):
    name = asyncio.run(rig.open())
    (ann,) = exchange(rig, "arrivals/phone", arrival(name), "decisions/#", 1)
    (bob,) = exchange(rig, "arrivals/site/2", arrival(name, "bob"), "decisions/site/2", 1)
    assert (ann["payment"], bob["seq"]) == ("5.00", 2)
    request = json.dumps({"campaign": name, "from_seq": 2})
    again = exchange(rig, "resend/payer", request, "resent/payer", 2)
    assert again == [bob, {"type": "position", "last_seq": {name: 2}}]


async def test_a_dying_phones_last_will_gets_an_error(rig):
    will = ["--will-topic", f"{rig.prefix}/arrivals/phone", "--will-payload", "offline"]
    async with rig.wire(gateway="phone") as wire:
        phone = await asyncio.create_subprocess_exec(
            *tool("mosquitto_sub", rig, "nothing", "-d", *will), stdout=subprocess.PIPE
        )
        await phone.stdout.readuntil(b"Subscribed")
        phone.kill()
        await phone.wait()
        assert json.loads(await wire.next())["code"] == "malformed"


async def test_cloudevents_attributes_travel_as_properties(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto.url) as rig:
        name = await rig.open()
        version = aiomqtt.ProtocolVersion.V5
        async with aiomqtt.Client("127.0.0.1", mosquitto.port, protocol=version) as client:
            await client.subscribe(f"{rig.prefix}/decisions/#", qos=1)
            await client.publish(f"{rig.prefix}/arrivals/phone", arrival(name), qos=0)
            message = await anext(client.messages)
    assert (message.qos, message.properties.ContentType) == (1, "application/json")
    assert dict(message.properties.UserProperty) == {
        "specversion": "1.0",
        "source": f"/{rig.prefix}",
        "type": "streamauction.decision",
        "id": json.loads(message.payload)["id"],
    }
