"""A connection that ends just after paho has asked to write to it."""

import asyncio
import socket

import pytest

from streamauction.brokers.mqtt.dialling import Dialler
from streamauction.client import BrokerSettings
from tests.support.mosquitto import Mosquitto


@pytest.mark.parametrize("reused", [False, True])
async def test_its_number_is_not_watched_afterwards(tmp_path, reused):
    loop, reported = asyncio.get_running_loop(), []
    loop.set_exception_handler(lambda _, context: reported.append(context))
    with Mosquitto(tmp_path) as broker:
        link = await Dialler(BrokerSettings(f"mqtt://127.0.0.1:{broker.port}"))(None)
        number = link._paho.socket().fileno()
        link._paho.subscribe("anything")
        link._drop()
        with socket.socket() as another:
            if not reused:
                another.close()
            await link.close()
            await asyncio.sleep(0)
            assert reported == []
            assert not loop.remove_writer(number)
