"""`Gateway.campaigns()` is complete, or says that it is not."""

import asyncio
import subprocess

import pytest

from streamauction.client import Gateway
from tests.support.mosquitto import Mosquitto, program
from tests.support.rig import Rig

NARROW = "max_queued_messages 30", "max_inflight_messages 2"


@pytest.mark.parametrize("is_embedded", [True, False])
async def test_it_is_complete_beside_more_closed_ones_than_the_broker_sends(
    tmp_path, is_embedded, caplog
):
    names = [f"é/{number:03}" for number in range(130 if is_embedded else 60)]
    with (
        Mosquitto(tmp_path / "broker", *NARROW) as broker,
        Rig(tmp_path, None if is_embedded else broker.url) as rig,
    ):
        for name in names:
            await rig.open(campaign=name)
            if name not in names[::4]:
                await rig.command("close", campaign=name)
        async with Gateway(rig.settings, "north") as gateway:
            assert [each.campaign for each in await gateway.campaigns()] == names[::4]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("gone", "words"),
    [("campaigns/b", "is incomplete: the broker lacks ['b']"), ("open", "may be")],
)
async def test_it_says_when_it_is_not_or_cannot_tell(tmp_path, mosquitto, gone, words, caplog):
    with Rig(tmp_path, mosquitto.url) as rig:
        for name in "ab":
            await rig.open(campaign=name)
        clear = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(mosquitto.port)]
        clear += ["-q", "1", "-r", "-n", "-t", f"{rig.prefix}/{gone}"]
        await asyncio.to_thread(subprocess.run, clear, check=True)
        async with Gateway(rig.settings, "north") as gateway:
            assert (await gateway.campaigns())[0].campaign == "a"
    assert words in caplog.text
