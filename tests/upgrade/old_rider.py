"""Run with release 1.1.0's package: sends the input's lines, then hears them as a payer does."""

import asyncio
import json
import sys

import streamauction
from streamauction import Arrival, Delivery
from streamauction.client import BrokerSettings, Gateway, Payer


async def main(url, prefix, decision_count):
    settings, answers, heard = BrokerSettings(url, prefix=prefix), [], []
    async with Gateway(settings, "north") as gateway:
        for line in json.load(sys.stdin):
            is_bid = "bid" in line
            asked = gateway.bid(Arrival(**line)) if is_bid else gateway.deliver(Delivery(**line))
            answers.append(await asked)
        announced = await gateway.campaigns()
    if int(decision_count):
        async with Payer(settings, "payer") as payer:
            while len(heard) < int(decision_count):
                heard.append(await anext(payer))
    lists = [[json.loads(each.encode()) for each in some] for some in (answers, announced, heard)]
    print(json.dumps([streamauction.__file__, *lists]))


asyncio.run(main(*sys.argv[1:]))
