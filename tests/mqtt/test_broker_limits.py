"""What a broker states and refuses."""

import asyncio
import time
from datetime import UTC, datetime
from itertools import count

import pytest

from streamauction import Arrival, Delivery, RefusedError, StreamAuctionError
from streamauction.client import BrokerSettings, Gateway, Payer
from tests.mqtt.strict import NOT_AUTHORIZED, QUOTA_EXCEEDED, StrictRelay
from tests.support.mosquitto import ROOMY, Mosquitto
from tests.support.relay import Relay
from tests.support.rig import Rig, arrival
from tests.support.service import Service, cli, json_lines, wait_until


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("limits")
    with Mosquitto(folder / "broker", *ROOMY) as broker, Rig(folder, broker.url) as rig:
        yield broker, rig


@pytest.fixture
def strict(shared):
    """A rig, a relay to its broker, and the settings of a client behind that relay."""
    broker, rig = shared
    with StrictRelay(broker) as relay:
        yield rig, relay, BrokerSettings(relay.url, prefix=rig.prefix)


def bid(campaign, user, tasks=("a",)):
    return Arrival(campaign=campaign, user=user, bid=1, tasks=tasks)


def readyz(service):
    return service.get("readyz")[0]


@pytest.mark.parametrize(
    ("setting", "stated", "named"),
    [
        ("retain_available false", b"", "Retain Available"),
        ("max_qos 0", b"", "Maximum QoS"),
        ("", b"\x28\x00", "Wildcard Subscription Available"),
    ],
)
def test_a_limit_that_cannot_be_obeyed_stops_the_service_by_name(tmp_path, setting, stated, named):
    with Mosquitto(tmp_path / "broker", setting) as broker, StrictRelay(broker) as relay:
        relay.stated = stated
        with Service(tmp_path, "--broker", relay.url).start(wait=False) as service:
            assert named in service.failure()


def test_on_3_1_1_a_hang_up_over_a_retained_message_is_named(tmp_path):
    with Mosquitto(tmp_path / "broker", "retain_available false") as broker:
        service = Service(tmp_path, "--broker", broker.url, "--mqtt-version", "3.1.1")
        with service.start(wait=False):
            assert "a retained message" in service.wait_for("the broker is away")["cause"]
            assert readyz(service) == 503


async def test_receive_maximum_is_never_passed_even_with_a_backlog_at_the_start(tmp_path):
    rules = tmp_path / "acl"
    rules.write_text("topic deny +/decisions/#\ntopic readwrite #\n")
    broker = Mosquitto(tmp_path / "broker", "max_inflight_messages 5", f"acl_file {rules}")
    with broker, StrictRelay(broker, delay_s=0.005) as relay, Rig(tmp_path, relay.url) as rig:
        name = await rig.open()
        async with rig.wire() as wire:
            await wire.send(*[arrival(name, user) for user in range(60)])
            wait_until(lambda: rig.service.metric("unsent") == 60)
            assert readyz(rig.service) == 503, "every decision is refused"
            rig.service.kill()
            rules.write_text("topic readwrite #\n")
            broker.reload()
            await asyncio.to_thread(rig.service.start)
            assert len({await wire.next() for _ in range(60)}) == 60
        assert relay.most_unconfirmed == 5


async def test_a_client_pings_as_often_as_server_keep_alive_says(strict):
    _, relay, settings = strict
    relay.stated, pings = b"\x13\x00\x02", []
    relay.watch = lambda packet: packet[0] == 0xC0 and pings.append(packet)
    async with Gateway(settings, "idle"), asyncio.timeout(15):  # It asked for 20 s.
        while len(pings) < 2:
            await asyncio.sleep(0.05)


def test_the_reason_for_a_disconnect_and_a_short_session_are_logged(strict, tmp_path):
    _, relay, _ = strict
    relay.stated = b"\x11\x00\x00\x00\x3c"
    with Service(tmp_path, "--broker", relay.url) as service:
        assert service.wait_for("only for a short absence")["seconds"] == 60
        relay.disconnect(0x96, b"slow down")
        cause = service.wait_for("the broker is away")["cause"]
    assert "Message rate too high: slow down" in cause


def test_it_is_not_ready_while_the_link_is_silent(shared, tmp_path):
    with Relay(shared[0].port) as relay:
        where = ["--broker", f"mqtt://127.0.0.1:{relay.port}", "--prefix", "silent"]
        with Service(tmp_path, *where) as service:
            with relay.frozen():
                wait_until(lambda: readyz(service) == 503, 15)
            wait_until(lambda: readyz(service) == 200)


async def test_no_award_lapses_while_the_link_is_silent(tmp_path, shared):
    with Relay(shared[0].port) as relay, Rig(tmp_path, f"mqtt://127.0.0.1:{relay.port}") as rig:
        name = await rig.open(deliver_within="5s")
        async with Gateway(BrokerSettings(shared[0].url, prefix=rig.prefix), "g") as gateway:
            award = await gateway.bid(bid(name, "ann"))
            with relay.frozen():
                delivery = Delivery(campaign=name, user="ann", tasks=["a"])
                delivering = asyncio.ensure_future(gateway.deliver(delivery))
                await asyncio.sleep((award.deliver_by - datetime.now(UTC)).total_seconds() + 1)
            assert (await delivering).reason == "delivered"


@pytest.mark.parametrize("version", ["5", "3.1.1"])
@pytest.mark.parametrize("limit", ["max_packet_size 3000", "message_size_limit 3000"])
async def test_an_arrival_over_the_brokers_limit_fails_alone(tmp_path, limit, version):
    with Mosquitto(tmp_path / "broker", limit) as broker, Rig(tmp_path, broker.url) as rig:
        name = await rig.open()
        settings = BrokerSettings(rig.url, prefix=rig.prefix, mqtt_version=version)
        bids = [bid(name, "large", range(2000)), *[bid(name, user) for user in range(5)]]
        async with Gateway(settings, "gateway", timeout_s=60) as gateway:
            large, *rest = await asyncio.gather(*map(gateway.submit, bids), return_exceptions=True)
            assert (await gateway.submit(bid(name, "large"))).seq == 6
    assert [decision.seq for decision in rest] == [1, 2, 3, 4, 5]
    if version == "5":
        assert isinstance(large, RefusedError) and large.code == "too_large"
    else:
        assert isinstance(large, StreamAuctionError) and "size limit" in str(large)


async def test_a_denied_arrival_fails_alone(strict):
    rig, relay, settings = strict
    name = await rig.open()
    relay.refuse = lambda packet: b'"eve"' in packet and NOT_AUTHORIZED
    async with Gateway(settings, "gateway") as gateway:
        submitted = [gateway.submit(bid(name, user)) for user in ("ann", "bob", "eve", "cy")]
        *_, eve, cy = await asyncio.gather(*submitted, return_exceptions=True)
    assert "Not authorized" in str(eve) and cy.seq == 3


async def test_replay_names_a_denied_line_goes_on_and_fails_at_the_end(strict):
    rig, relay, settings = strict
    name = await rig.open()
    relay.refuse = lambda packet: b'"eve"' in packet and NOT_AUTHORIZED
    trace = b"\n".join(bid(name, user).encode() for user in ("ann", "eve", "cy")).decode()
    command = ["replay", "-", "--to", settings.url, "--prefix", settings.prefix]
    fed = await asyncio.to_thread(cli, *command, input=trace, status=1)
    assert [decision["user"] for decision in json_lines(fed.stdout)] == ["ann", "cy"]
    assert "line 2: " in fed.stderr and "Not authorized" in fed.stderr


async def test_a_throttled_gateway_backs_off_and_loses_nothing(strict):
    rig, relay, settings = strict
    name, offered, taken = await rig.open(), count(1), []

    def twenty_a_tenth_of_a_second(_):
        next(offered)
        if len(taken) >= 20 and time.monotonic() - taken[-20] < 0.1:
            return QUOTA_EXCEEDED
        return taken.append(time.monotonic())

    relay.refuse = twenty_a_tenth_of_a_second
    async with Gateway(settings, "gateway") as gateway:
        decisions = await asyncio.gather(*[gateway.submit(bid(name, user)) for user in range(200)])
    assert sorted(decision.seq for decision in decisions) == list(range(1, 201))
    assert len(taken) < next(offered) < 1000


async def test_a_payer_outlasts_throttling_but_reports_a_lasting_denial(strict):
    rig, relay, settings = strict
    name, codes = await rig.open(), [QUOTA_EXCEEDED, NOT_AUTHORIZED, QUOTA_EXCEEDED]
    async with rig.wire() as wire:
        await wire.ask(arrival(name))
    relay.refuse = lambda _: codes and codes.pop()
    async with Payer(settings, "payer") as payer, asyncio.timeout(60):
        while (await anext(payer)).campaign != name:
            pass
    assert not codes
    relay.refuse = lambda _: NOT_AUTHORIZED
    async with Payer(settings, "payer") as payer, asyncio.timeout(60):
        with pytest.raises(StreamAuctionError, match="resend/payer: Not authorized"):
            await anext(payer)
