"""`campaign show --geojson`."""

import json
from datetime import UTC, datetime

import h3
import pytest

from streamauction import Arrival, Delivery
from streamauction.client import Gateway
from streamauction.messages.arrival import Quote
from streamauction.messages.control import CELLS_A_PAGE

CELLS = sorted(h3.grid_disk(h3.latlng_to_cell(41.15, -8.61, 9), 41))


def exported(rig, name):
    done = rig.cli("campaign", "show", name, "--geojson")
    collection = json.loads(done.stdout)
    assert collection["type"] == "FeatureCollection" and collection["campaign"] == name
    return collection, [feature["properties"] for feature in collection["features"]], done.stderr


async def test_cells_come_with_value_freshness_and_the_price_that_a_quote_gives(rig):
    assert len(CELLS) > CELLS_A_PAGE
    tasks = {cell: 1 + number % 7 for number, cell in enumerate(CELLS)}
    name = await rig.open(mechanism="tariff", refill="3000d", deliver_within="1h", tasks=tasks)
    read, promised, untouched = CELLS[-3:]
    async with Gateway(rig.settings, "north") as gateway:
        for user, cell in (("ann", read), ("bob", promised)):
            await gateway.bid(Arrival(campaign=name, user=user, offer=1, bid=0, tasks=[cell]))
        await gateway.deliver(Delivery(campaign=name, user="ann", offer=1, tasks=[read]))
        quoted = await gateway.quote(Quote(campaign=name, tasks=[untouched]))
    collection, cells, _ = exported(rig, name)
    assert (collection["currency"], collection["paid_on"]) == ("EUR", "delivery")
    assert [(cell["cell"], cell["value"]) for cell in cells] == list(tasks.items())
    states = [(cell["freshness"], cell["reserved"]) for cell in cells[-3:]]
    assert states == [(1, False), (0, True), (0, False)]
    age = datetime.now(UTC) - datetime.fromisoformat(cells[-3]["read_at"])
    assert 0 < age.total_seconds() < 600 and cells[-2]["read_at"] is None
    assert cells[-1]["price"] == pytest.approx(float(quoted.tasks[untouched]), rel=0.001)
    (ring,) = collection["features"][-1]["geometry"]["coordinates"]
    assert untouched == collection["features"][-1]["id"]
    assert all(-9 < longitude < -8 and 41 < latitude < 42 for longitude, latitude in ring)


async def test_a_secret_price_is_left_out_and_a_closed_map_is_kept_for_a_while(rig):
    name = await rig.open(tasks=dict.fromkeys(CELLS[:2], "2.50"))
    async with Gateway(rig.settings, "north") as gateway:
        await gateway.submit(Arrival(campaign=name, user="ann", bid=1, tasks=CELLS[:1]))
    expected = [
        {"cell": CELLS[0], "value": 2.5, "freshness": 1, "reserved": False},
        {"cell": CELLS[1], "value": 2.5, "freshness": 0, "reserved": False},
    ]
    collection, cells, _ = exported(rig, name)
    assert (collection["paid_on"], cells) == ("promise", expected)
    await rig.command("close", campaign=name)
    assert exported(rig, name)[1] == expected
    rig.service.stop()
    rig.service.start()
    _, cells, warnings = exported(rig, name)
    assert cells == [{"cell": cell, "value": 2.5} for cell in CELLS[:2]]
    assert "only their values" in warnings


async def test_tasks_that_are_not_cells_get_an_error_and_no_output(rig):
    done = rig.cli("campaign", "show", await rig.open(), "--geojson", status=1)
    assert "not H3 cells" in done.stderr and done.stdout == ""
