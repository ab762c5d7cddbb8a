"""Run with the first release's package: bids from the input, then hears them as a payer does."""

import asyncio
import json
import sys

import streamauction
from streamauction import Arrival
from streamauction.client import BrokerSettings, Gateway, Payer


async def main(url, prefix, decision_count):
    settings, heard = BrokerSettings(url, prefix=prefix), []
    async with Gateway(settings, "north", timeout_s=120) as gateway:
        answers = await asyncio.gather(
            *(gateway.submit(Arrival(**b)) for b in json.load(sys.stdin))
        )
    if int(decision_count):
        async with Payer(settings, "payer") as payer:
            async for decision in payer:
                heard.append(decision)
                if len(heard) == int(decision_count):
                    break
    lists = [[json.loads(decision.encode()) for decision in some] for some in (answers, heard)]
    print(json.dumps([streamauction.__file__, *lists]))


asyncio.run(main(*sys.argv[1:]))
