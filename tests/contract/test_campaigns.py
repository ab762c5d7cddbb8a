import asyncio
import json
from datetime import UTC, datetime, timedelta

import pytest

from streamauction import Arrival, RefusedError
from streamauction.client import Gateway
from streamauction.messages.streams import Stream
from tests.support.rig import arrival


def soon(seconds):
    return datetime.now(UTC) + timedelta(seconds=seconds)


async def test_opening_announces_tasks_without_values_and_closing_gives_the_account(rig):
    async with rig.wire(Stream.CAMPAIGNS) as announcements, rig.wire(Stream.SUMMARIES) as summaries:
        name = await rig.open(budget="6.50")
        opened = await announcements.next_about(name)
        async with rig.wire() as wire:
            paid = [
                (await wire.ask(arrival(name, task, tasks=[task])))["payment"] for task in "abc"
            ]
            await rig.command("close", campaign=name)
            late = await wire.ask(arrival(name, "late"))
            repeat = await wire.ask(arrival(name, "a"))
        summary = await summaries.next_about(name)
        while (await announcements.next_about(name))["open"]:
            pass
    assert (opened["open"], opened["tasks"]) == (True, ["a", "b", "c"])
    assert "10.00" not in json.dumps(opened) and "budget" not in opened
    assert paid == ["5.00", "1.50", None]
    assert (summary["last_seq"], summary["winners"], summary["total_owed"]) == (3, 2, "6.50")
    assert (late["reason"], late["seq"], repeat["payment"]) == ("closed", 4, "5.00")


async def test_terms_never_change_and_a_name_is_never_reused(rig):
    name = await rig.open(tasks={"a": "1.50", "b": "2"})
    await rig.open(campaign=name, tasks={"b": 2, "a": "1.5"})
    with pytest.raises(RefusedError, match="other terms"):
        await rig.open(campaign=name, tasks={"a": "1.51", "b": "2"})
    await rig.command("close", campaign=name)
    await rig.open(campaign=name, tasks={"a": "1.50", "b": "2"})
    assert {s.campaign: s.phase for s in await rig.command("list")}[name] == "closed"
    with pytest.raises(RefusedError, match="no campaign"):
        await rig.command("close", campaign="nowhere")


async def test_sealed_bids_survive_a_kill_and_are_decided_at_the_close(rig):
    name = await rig.open(mechanism="m-sensing")
    bids = [Arrival(campaign=name, user=f"u{bid}", bid=bid, tasks=["a"]) for bid in (7, 3, 9)]
    async with Gateway(rig.settings, "sealed") as gateway:
        deciding = asyncio.gather(*map(gateway.submit, bids))
        while (await rig.command("show", campaign=name))[0].undecided < 3:
            await asyncio.sleep(0.05)
        rig.service.kill()
        await asyncio.to_thread(rig.service.start)
        assert not deciding.done()
        await rig.command("close", campaign=name)
        assert [(d.seq, d.payment) for d in await deciding] == [(1, None), (2, 7), (3, None)]


async def test_deadlines_fire_with_no_traffic_and_across_a_restart(rig):
    name = await rig.open(closes_at=soon(4))
    scheduled = await rig.open(opens_at=soon(3600))
    assert await asyncio.to_thread(rig.service.stop) == 0
    await asyncio.to_thread(rig.service.start)
    while not [e for e in rig.service.events("campaign closed") if e["campaign"] == name]:
        await asyncio.sleep(0.05)
    async with rig.wire() as wire:
        assert (await wire.ask(arrival(name)))["reason"] == "closed"
        assert (await wire.ask(arrival(scheduled)))["code"] == "not_open"
