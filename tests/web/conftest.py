import asyncio
import json

import pytest

from streamauction import Arrival, Delivery, RefusedError
from streamauction.client import Gateway
from tests.support.mosquitto import ROOMY, Mosquitto
from tests.support.service import Service
from tests.web.markets import ARRIVALS, CAMPAIGNS, TRIPS


async def feed(url):
    async with Gateway(url, "gateway") as gateway:
        for arrival in ARRIVALS:
            await gateway.submit(Arrival(**arrival))
        for user, promised, sensed in TRIPS:
            names = {"campaign": "standing", "user": user, "offer": 1}
            await gateway.bid(Arrival(**names, bid=0, tasks=promised))
            if sensed is not None:
                await gateway.deliver(Delivery(**names, tasks=sensed))
        with pytest.raises(RefusedError):
            await gateway.submit(Arrival(campaign="unheard-of", user="u", bid=1, tasks=[]))


@pytest.fixture(scope="package")
def service(tmp_path_factory):
    """A service that has taken `ARRIVALS` and `TRIPS`. Tests only look at it."""
    folder, flags = tmp_path_factory.mktemp("web"), []
    for number, campaign in enumerate(CAMPAIGNS):
        (folder / f"{number}.json").write_text(json.dumps(campaign))
        flags += ["--campaign", folder / f"{number}.json"]
    with (
        Mosquitto(folder / "mosquitto", *ROOMY) as broker,
        Service(folder, "--broker", broker.url, *flags) as service,
    ):
        asyncio.run(feed(broker.url))
        yield service
