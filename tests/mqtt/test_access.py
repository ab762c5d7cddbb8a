"""The access rules in deploy/mosquitto, on a real Mosquitto."""

import asyncio
import json
import ssl
from contextlib import asynccontextmanager
from decimal import Decimal
from itertools import count

import aiomqtt
import pytest

from streamauction import Arrival, Campaign, Delivery, Quote, RefusedError, StreamAuctionError
from streamauction.brokers.interface import BrokerError, Outbound
from streamauction.client import Gateway, Payer
from streamauction.client.connecting import broker_at
from streamauction.client.control import ask
from streamauction.messages.control import Command
from streamauction.messages.streams import Stream
from tests.support.mosquitto import program
from tests.support.secured import SecuredMosquitto
from tests.support.service import Service, cli, wait_until

CLIENTS = ("north", "south", "payer", "operator")
TOPICS = ["presence", *(f"{stream}/{name}" for stream in Stream for name in CLIENTS)]
SESSION = "streamauction-auctioneer"
_campaigns = count()


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    folder = tmp_path_factory.mktemp("access")
    with (
        SecuredMosquitto(folder / "mosquitto") as broker,
        Service(folder, *broker.flags("auctioneer")) as broker.service,
    ):
        yield broker


@pytest.fixture
def idle_broker(tmp_path):
    with SecuredMosquitto(tmp_path / "mosquitto") as broker:
        yield broker


def terms(mechanism="half-marginal"):
    name = f"campaign-{next(_campaigns)}"
    return Campaign(campaign=name, currency="EUR", mechanism=mechanism, tasks={"a": 4, "b": 6})


async def order(broker, **command):
    (status,) = await ask(broker_at(broker.settings_for("operator")), Command(**command), 30)
    return status


async def bid(broker, gateway, campaign, user, task):
    async with Gateway(broker.settings_for(gateway), gateway, timeout_s=30) as client:
        return await client.submit(Arrival(campaign=campaign, user=user, bid=1, tasks=[task]))


@asynccontextmanager
async def connected(broker, user, port=None, **options):
    """A plain MQTT client, which does whatever it is told."""
    own_port = broker.auctioneer_port if user == "auctioneer" else broker.port
    async with aiomqtt.Client(
        "127.0.0.1",
        port or own_port,
        username=user,
        password=user and broker.password(user),
        tls_context=ssl.create_default_context(cafile=broker.secrets / "ca.crt"),
        **options,
    ) as client:
        yield client


async def topics_heard(client, until):
    topics = []
    async with asyncio.timeout(30):
        while (message := await anext(client.messages)).payload != until:
            topics.append(message.topic.value.removeprefix("streamauction/"))
    return topics


def under(*streams):
    return {topic for topic in TOPICS if topic.partition("/")[0] in streams}


async def test_each_role_writes_only_its_own_topics(idle_broker):
    allowed = {}
    for user in ("north", "payer", "operator"):
        async with broker_at(idle_broker.settings_for(user)).channel({}) as channel:
            for topic in TOPICS:
                stream, _, address = topic.partition("/")
                try:
                    await channel.send([Outbound(stream, address, None, b"{}")])
                    allowed.setdefault(user, set()).add(topic)
                except BrokerError as error:
                    assert f"streamauction/{topic}: Not authorized" in str(error)
    assert allowed == {
        "north": {"arrivals/north"},
        "payer": {"resend/payer"},
        "operator": under("control"),
    }


@pytest.mark.parametrize("user", ["north", "payer", "operator"])
async def test_each_role_reads_only_its_own_topics(idle_broker, user):
    own = {f"{stream}/{user}" for stream in ("decisions", "errors", "receipts")}
    more = {
        "north": set(),
        "payer": under("decisions", "summaries") | {"resent/payer"},
        "operator": under("results") | {"arrivals/south"},
    }
    async with (
        connected(idle_broker, user) as reader,
        connected(idle_broker, "south") as gateway,
        connected(idle_broker, "auctioneer") as auctioneer,
    ):
        await reader.subscribe([("#", 1), ("$SYS/#", 1), ("$share/all/streamauction/#", 1)])
        await gateway.publish("streamauction/arrivals/south", b"{}", qos=1)
        for topic in TOPICS:
            await auctioneer.publish(f"streamauction/{topic}", b"{}", qos=1)
        await auctioneer.publish("streamauction/campaigns/last", b"end", qos=1)
        heard = await topics_heard(reader, until=b"end")
    assert set(heard) == own | under("campaigns") | more[user]


async def test_a_gateway_cannot_forge_a_decision_even_as_its_last_will(idle_broker):
    topic, ca_file = "streamauction/decisions/north", idle_broker.secrets / "ca.crt"
    async with (
        connected(idle_broker, "payer") as payer,
        connected(idle_broker, "auctioneer") as auctioneer,
    ):
        await payer.subscribe(topic, qos=1)
        await auctioneer.publish("streamauction/campaigns/c", b"open", qos=1, retain=True)
        gateway = await asyncio.create_subprocess_exec(
            *(program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(idle_broker.port)),
            *("--cafile", ca_file, "-u", "north", "-P", idle_broker.password("north")),
            *("-t", "streamauction/campaigns/#", "--will-topic", topic, "--will-payload", "forged"),
            stdout=asyncio.subprocess.PIPE,
        )
        assert await gateway.stdout.readline() == b"open\n"
        gateway.kill()
        await gateway.wait()
        async with connected(idle_broker, "north") as gateway:
            await gateway.publish(topic, b"forged", qos=1)
        await auctioneer.publish(topic, b"real", qos=1)
        assert await topics_heard(payer, until=b"real") == []


@pytest.mark.parametrize("protocol", [aiomqtt.ProtocolVersion.V5, aiomqtt.ProtocolVersion.V311])
async def test_a_gateway_cannot_wipe_the_auctioneers_session(idle_broker, protocol):
    lasting = {"identifier": SESSION, "clean_session": False}
    async with connected(idle_broker, "auctioneer", **lasting) as auctioneer:
        await auctioneer.subscribe("streamauction/arrivals/#", qos=1)
    async with connected(idle_broker, "south") as gateway:
        await gateway.publish("streamauction/arrivals/south", b"queued", qos=1)
    async with connected(idle_broker, "north", identifier=SESSION, protocol=protocol):
        pass
    with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
        port = idle_broker.auctioneer_port
        async with connected(idle_broker, "north", port, identifier=SESSION, protocol=protocol):
            pass
    async with connected(idle_broker, "auctioneer", **lasting) as auctioneer:
        assert await topics_heard(auctioneer, until=b"queued") == []


async def test_nobody_gets_in_without_a_name(idle_broker):
    for port in (idle_broker.port, idle_broker.auctioneer_port):
        with pytest.raises(aiomqtt.MqttError, match="Not authorized"):
            async with connected(idle_broker, None, port):
                pass


def test_no_client_may_be_named_like_the_auctioneer_and_passwords_stay(idle_broker):
    before = (idle_broker.secrets / "clients.passwords").read_text()
    for name in (SESSION, f"{SESSION}-out", "auctioneer", "a/b", "#", "a:b", ""):
        refused = idle_broker.add_users("east", name)
        assert refused.returncode == 1 and refused.stderr.startswith("add-users: ")
    assert idle_broker.add_users("north").returncode == 0
    assert (idle_broker.secrets / "clients.passwords").read_text() == before
    assert idle_broker.password("north") not in before
    assert idle_broker.secrets.stat().st_mode & 0o077 == 0


async def test_the_clients_work_under_the_rules(broker):
    campaign = terms()
    await order(broker, action="open", terms=campaign)
    first = await bid(broker, "north", campaign.campaign, "ana", "a")
    with pytest.raises(StreamAuctionError, match="different bid"):
        await bid(broker, "north", campaign.campaign, "ana", "b")
    async with Payer(broker.settings_for("payer"), "payer") as payer, asyncio.timeout(30):
        second = await bid(broker, "south", campaign.campaign, "bo", "b")
        await order(broker, action="close", campaign=campaign.campaign)
        late = await bid(broker, "south", campaign.campaign, "cy", "b")
        paid = []
        while len(paid) < 3:
            if (decision := await anext(payer)).campaign == campaign.campaign:
                paid.append(decision)
    assert paid == [first, second, late]
    assert payer.summaries[campaign.campaign].total_owed == Decimal(5)


async def test_a_sealed_bid_gets_its_receipt_and_the_campaign_its_announcement(broker):
    campaign = terms("m-sensing")
    arrival = Arrival(campaign=campaign.campaign, user="ana", bid=1, tasks=["a"])
    async with connected(broker, "north") as gateway, asyncio.timeout(30):
        await gateway.subscribe(f"streamauction/campaigns/{campaign.campaign}", qos=1)
        await gateway.subscribe("streamauction/receipts/north", qos=1)
        await order(broker, action="open", terms=campaign)
        await gateway.publish("streamauction/arrivals/north", arrival.encode(), qos=1)
        heard = [json.loads((await anext(gateway.messages)).payload)["type"] for _ in range(2)]
    assert heard == ["announcement", "receipt"]


async def test_a_gateway_gets_prices_and_awards_and_only_the_confirmer_delivers(broker):
    more = {"refill": "1h", "deliver_within": "1h", "confirmed_by": "south"}
    campaign = Campaign(**terms().model_dump() | more | {"mechanism": "tariff"})
    about = {"campaign": campaign.campaign, "tasks": ["a"]}
    await order(broker, action="open", terms=campaign)
    async with (
        Gateway(broker.settings_for("north"), "north", timeout_s=30) as north,
        Gateway(broker.settings_for("south"), "south", timeout_s=30) as confirmer,
    ):
        assert campaign.campaign in [each.campaign for each in await north.campaigns()]
        assert (await north.quote(Quote(**about))).payment > 0
        arrival = Arrival(**about, user="ana", bid="0.01")
        award = await north.bid(arrival)
        with pytest.raises(RefusedError, match="confirmed_by"):
            await north.deliver(Delivery(**about, user="ana"))
        decision = await confirmer.deliver(Delivery(**about, user="ana"))
        assert await north.submit(arrival) == decision
    assert (decision.id, decision.payment) == (award.id, award.payment)


def test_the_operators_commands_work_under_the_rules(broker):
    campaign, flags = terms(), broker.flags("operator")
    opened = cli("campaign", "open", "-", "--json", *flags, input=campaign.encode().decode())
    assert json.loads(opened.stdout)["phase"] == "deciding"
    refused = cli("campaign", "close", campaign.campaign, *broker.flags("north"), status=1)
    assert "refused a message to streamauction/control/" in refused.stderr


def test_a_second_auctioneer_is_stopped_under_the_rules(broker, tmp_path):
    with Service(tmp_path, *broker.flags("auctioneer")).start(wait=False) as second:
        assert "another auctioneer" in second.failure()
    assert broker.service.get("readyz")[0] == 200


async def test_5000_arrivals_wait_for_the_auctioneer_across_a_broker_restart(idle_broker, tmp_path):
    campaign = terms()
    (tmp_path / "campaign.json").write_bytes(campaign.encode())
    flags = [*idle_broker.flags("auctioneer"), "--campaign", tmp_path / "campaign.json"]
    arrivals = (Arrival(campaign=campaign.campaign, user=n, bid=9, tasks=[]) for n in range(5000))
    messages = [Outbound(Stream.ARRIVALS, "north", None, arrival.encode()) for arrival in arrivals]
    with Service(tmp_path, *flags) as service:
        service.stop()
        for half in (messages[:2500], messages[2500:]):
            async with broker_at(idle_broker.settings_for("north")).channel({}) as channel:
                await channel.send(half)
            idle_broker.restart()
        service.start()
        wait_until(lambda: service.metric("decisions_total") == 5000, 30, lambda: service.log)
