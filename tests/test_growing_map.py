"""`campaign apply` takes a map from 10,000 cells to 12,000 as bids flow and the service dies."""

import asyncio
import json
from contextlib import closing
from decimal import Decimal
from itertools import count
from random import Random

import h3
import pytest

from streamauction import Arrival, Award, Campaign, Delivery, RefusedError
from streamauction.books.explanation import explain
from streamauction.books.trace import trace_of
from streamauction.books.verification import verify
from streamauction.brokers.registry import broker_for
from streamauction.client import Gateway
from tests.books.test_trace import replayed, replies
from tests.support.rig import rig_on

# Shuffled, so that the new cells fall between the old in the order of their names.
CELLS = Random(1).sample(sorted(h3.grid_disk(h3.latlng_to_cell(48.2, 16.37, 9), 64)), 12_100)
RETIRED, KEPT, ADDED = CELLS[:100], CELLS[100:10_000], CELLS[10_000:]
TERMS = {"campaign": "city", "currency": "EUR", "mechanism": "tariff", "edition": 2}
TERMS |= {"refill": "6h", "deliver_within": "1h", "min_share": 0.3}
BEFORE = TERMS | {"tasks": dict.fromkeys(RETIRED + KEPT, "1.00")}
AFTER = TERMS | {"tasks": dict.fromkeys(KEPT + ADDED, "1.00") | dict.fromkeys(KEPT[:500], "3.00")}


class Riders:
    def __init__(self, gateway):
        self.gateway, self.decisions, self.go_on = gateway, [], True
        self.riding = asyncio.gather(*(self._ride(f"rider-{number}") for number in range(4)))

    async def ride_some_more(self):
        wanted = len(self.decisions) + 20
        while len(self.decisions) < wanted and not self.riding.done():
            await asyncio.sleep(0.02)

    async def _ride(self, user):
        draw, offers = Random(user), count()
        while self.go_on:
            trip = {"campaign": "city", "user": user, "offer": next(offers)}
            trip["tasks"] = draw.sample(KEPT[1:], 3) + draw.sample(ADDED[1:], 2)
            answer = await self.gateway.bid(Arrival(bid="0.01", **trip))
            if isinstance(answer, Award):
                answer = await self.gateway.deliver(Delivery(**trip))
            self.decisions.append(answer)
            await asyncio.sleep(0.05)


def visit(user, cell):
    return {"campaign": "city", "user": user, "tasks": [cell]}


@pytest.mark.parametrize("broker", ["mosquitto-5", "kafka"])
async def test_a_map_grows_while_bids_flow_through_kills(request, tmp_path, broker):
    async def campaign(*arguments):
        return (await asyncio.to_thread(rig.cli, "campaign", *arguments)).stdout

    async def restart():
        rig.service.kill()
        await asyncio.to_thread(rig.service.start)

    file = tmp_path / "city.json"
    file.write_text(json.dumps(AFTER))
    with rig_on(broker, request, tmp_path) as rig:
        await rig.open(**BEFORE)
        async with Gateway(rig.settings, "north") as gateway:
            early = await gateway.bid(Arrival(bid=0, **visit("early", RETIRED[0])))
            riders = Riders(gateway)
            await riders.ride_some_more()
            await asyncio.gather(campaign("apply", file), restart())
            await restart()
            await riders.ride_some_more()
            riders.go_on = False
            await riders.riding

            paid = await gateway.deliver(Delivery(**visit("early", RETIRED[0])))
            assert (paid.reason, paid.payment) == ("delivered", early.payment)
            with pytest.raises(RefusedError, match="none of the campaign's tasks"):
                await gateway.bid(Arrival(bid=0, **visit("late", RETIRED[1])))
            for user, cell in (("new", ADDED[0]), ("dear", KEPT[0])):
                await gateway.bid(Arrival(bid=0, **visit(user, cell)))
                await gateway.deliver(Delivery(**visit(user, cell)))
            (announced,) = await gateway.campaigns()
        assert announced.tasks == sorted(AFTER["tasks"]) and len(announced.tasks) == 12_000
        cells = json.loads(await campaign("show", "city", "--geojson"))["features"]
        shown = {cell["id"]: cell["properties"]["value"] for cell in cells}
        assert shown == {cell: float(value) for cell, value in AFTER["tasks"].items()}
        assert (
            json.loads(rig.service.get("page/shapes?campaign=city")[1])["keys"] == announced.tasks
        )

        await rig.command("close", campaign="city")
        await restart()
        assert json.loads(await campaign("terms", "city"))["tasks"] == AFTER["tasks"]
        journal = await broker_for(rig.settings).read_journal(rig.service.data, "city")

    with closing(journal):
        status, live = verify(journal, "city"), replies(journal.events("city"))
        assert (status.tasks, status.last_seq) == (12_000, len(riders.decisions) + 3)
        assert {decision.encode().decode() for decision in riders.decisions} < set(live)
        assert replayed(Campaign(**BEFORE), trace_of(journal, "city")) == live
        lives = [journal.events_of_user("city", user) for user in ("early", "new", "dear")]
        assert [Decimal(explain(journal, life)["value"]) for life in lives] == [1, 1, 3]
