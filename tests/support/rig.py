"""A real broker with a real service on it, whichever the broker is."""

import asyncio
import json
from contextlib import asynccontextmanager, contextmanager
from itertools import count
from uuid import uuid4

from streamauction import Campaign
from streamauction.brokers.embedded import free_port
from streamauction.brokers.interface import Outbound
from streamauction.brokers.registry import broker_for
from streamauction.client import BrokerSettings
from streamauction.client.control import ask
from streamauction.messages.control import Command
from streamauction.messages.streams import Stream
from tests.support.mosquitto import ROOMY, Mosquitto
from tests.support.other_brokers import OTHER_BROKERS, other_broker
from tests.support.service import Service, cli

PATIENCE_S = 90
_names = count(1)


class Rig:
    def __init__(self, folder, url=None, *serve_options, mqtt_version="auto", **popen_options):
        port = free_port()
        self.folder = folder
        self.url = url or f"mqtt://127.0.0.1:{port}"
        self.is_embedded = url is None
        self.prefix = f"t{uuid4().hex[:8]}"
        self.settings = BrokerSettings(self.url, prefix=self.prefix, mqtt_version=mqtt_version)
        self.options = ["--prefix", self.prefix, "--mqtt-version", mqtt_version]
        where = ["--broker", url] if url else ["--embedded-port", port]
        self.service = Service(folder, *where, *self.options, *serve_options, **popen_options)

    def __enter__(self):
        self.service.start()
        return self

    def __exit__(self, *_):
        self.service.kill()

    def cli(self, *arguments, **options):
        """A command that takes --broker and --prefix."""
        return cli(*arguments, "--broker", self.url, *self.options, **options)

    def books(self, *arguments, **options):
        return self.cli(*arguments, "--data", self.service.data, **options)

    def feed(self, trace, *arguments, **options):
        return cli("replay", trace, "--to", self.url, *self.options, *arguments, **options)

    async def command(self, action, **fields):
        return await ask(broker_for(self.settings), Command(action=action, **fields), PATIENCE_S)

    async def open(self, **terms):
        """A campaign in which an arrival wins half the value of its open tasks."""
        defaults = {
            "campaign": f"campaign-{next(_names)}",
            "currency": "EUR",
            "mechanism": "half-marginal",
            "tasks": {"a": "10.00", "b": "6.00", "c": "4.00"},
        }
        campaign = Campaign(**defaults | terms)
        await self.command("open", terms=campaign)
        return campaign.campaign

    @asynccontextmanager
    async def wire(self, *streams, gateway=None):
        """Raw bytes in and out. It hears its own gateway's replies, or the streams named."""
        gateway = gateway or f"gateway-{next(_names)}"
        own = dict.fromkeys((Stream.DECISIONS, Stream.ERRORS, Stream.RECEIPTS), gateway)
        async with broker_for(self.settings).channel(dict.fromkeys(streams) or own) as channel:
            yield Wire(channel, gateway)


class Wire:
    def __init__(self, channel, gateway):
        self.channel = channel
        self.gateway = gateway
        self._heard = []

    async def send(self, *payloads, campaign=None):
        await self.channel.send(
            [Outbound(Stream.ARRIVALS, self.gateway, campaign, p) for p in payloads]
        )

    async def next(self):
        async with asyncio.timeout(PATIENCE_S):
            while not self._heard:
                self._heard += [message.payload for message in await self.channel.receive()]
        return self._heard.pop(0)

    def put_back(self, body):
        self._heard.insert(0, body)

    async def next_about(self, campaign):
        while (message := json.loads(await self.next()))["campaign"] != campaign:
            pass
        return message

    async def ask(self, payload):
        await self.send(payload)
        return json.loads(await self.next())


def arrival(campaign, user="ann", bid="1.00", tasks=("a",), **more):
    fields = {"campaign": campaign, "user": user, "bid": bid, "tasks": tasks, **more}
    return json.dumps(fields).encode()


@contextmanager
def rig_on(kind, request, folder, *serve_options):
    if kind == "embedded":
        with Rig(folder, None, *serve_options) as rig:
            yield rig
    elif kind == "kafka":
        with Rig(folder, request.getfixturevalue("kafka").url, *serve_options) as rig:
            yield rig
    elif kind in OTHER_BROKERS:
        with other_broker(kind, folder / kind) as url, Rig(folder, url, *serve_options) as rig:
            yield rig
    else:
        version = kind.removeprefix("mosquitto-")
        with (
            Mosquitto(folder / "mosquitto", *ROOMY) as broker,
            Rig(folder, broker.url, *serve_options, mqtt_version=version) as rig,
        ):
            yield rig
