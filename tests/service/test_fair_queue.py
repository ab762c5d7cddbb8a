"""No campaign waits for another's costly messages, which keep their order and are not lost."""

import asyncio
import hashlib
import json
import threading
from decimal import Decimal
from random import Random

import h3
import pytest

from streamauction import Campaign
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.messages import bulk
from streamauction.messages.parsing import read_object
from streamauction.service import message_cost
from streamauction.service.fair_queue import STEP_COST_MAX
from tests.service.test_loop import BID, TERMS, MemoryShard

CELLS = TERMS | {
    "campaign": "cells",
    "mechanism": "tariff",
    "refill": "1h",
    "deliver_within": "2m",
    "tasks": dict.fromkeys(h3.grid_disk(h3.latlng_to_cell(52, 13, 9), 3), 100),
}
LARGE = TERMS | {"campaign": "large", "tasks": dict.fromkeys(map(str, range(5000)), 10)}
ZIGZAG = [[13 + step % 2 / 100, 52] for step in range(20_000)]
FAR_AND_BACK = [[13, 52], [43, 52]] * 20


def trip(user, route):
    bid = {"campaign": "cells", "user": user, "route": route}
    return [bid | {"type": "quote"}, bid | {"bid": 0}, bid | {"type": "delivery"}]


async def until(shard, count):
    """Steps with no input, until so many replies have come."""
    replies = []
    while len(replies) < count:
        replies += [reply for _, reply in await shard.step()]
        await asyncio.sleep(0.001)
    return replies


@pytest.mark.parametrize("route", [ZIGZAG, FAR_AND_BACK])
async def test_a_bid_goes_ahead_of_a_burst_of_routes_which_keep_their_order(route):
    async with MemoryShard() as shard:
        await shard.command(action="open", terms=CELLS)
        plain = {"campaign": "cells", "user": "last", "bid": 999, "tasks": list(CELLS["tasks"])}
        first = [r for _, r in await shard.step(*trip("a", route), *trip("b", route), plain, BID)]
        assert [reply["user"] for reply in first if reply["campaign"] == "c"] == ["ann"]
        first = [reply for reply in first if reply["campaign"] == "cells"]
        assert len(first) <= 1 and shard.unfinished == 1
        first += [reply for _, reply in await shard.command(action="close", campaign="cells")]
        assert shard.unfinished == 2
        replies = first + await until(shard, 10 - len(first))
        assert shard.unfinished == 0
    answers = [(reply["type"], reply["user"]) for reply in replies if "user" in reply]
    in_order = [("award", "a"), *(("decision", user) for user in ("a", "b", "last"))]
    assert list(dict.fromkeys(answers)) == in_order
    assert [reply["type"] for reply in replies].count("price") == 2
    assert next(r["reason"] for r in replies if r.get("user") == "last") == "not_selected"


async def test_a_delivery_that_waits_its_turn_does_not_lapse():
    async with MemoryShard() as shard:
        await shard.command(action="open", terms=CELLS)
        quote, bid, delivery = trip("a", ZIGZAG)
        assert (await shard.reasons(bid) or await shard.reasons()) == ["award"]
        await shard.reasons(after_ms=115_000)
        assert await shard.reasons(quote, quote, quote, quote, delivery) == []
        assert await shard.reasons(after_ms=25_000) == ["price"] * 4 + ["delivered"]


@pytest.mark.parametrize("spelling", [{"tasks": list(CELLS["tasks"])[:1]}, {"route": ZIGZAG[:2]}])
@pytest.mark.parametrize(("wait_ms", "answer"), [(100, "price"), (3000, "busy")])
async def test_a_flood_of_quotes_delays_no_bid_and_each_is_answered(spelling, wait_ms, answer):
    quotes = [{"type": "quote", "campaign": "cells", "request": n} | spelling for n in range(1500)]
    async with MemoryShard() as shard:
        await shard.command(action="open", terms=CELLS)
        shard.backlog = 1
        replies = [reply for _, reply in await shard.step(*quotes, BID)]
        assert [reply["reason"] for reply in replies if "user" in reply] == ["selected"]
        replies = [reply for reply in replies if "user" not in reply]
        while shard.unfinished:
            replies += [reply for _, reply in await shard.step()]
        assert 0 < len(replies) <= 1010
        assert await shard.reasons(quotes[0]) == []
        ((_, price),) = await shard.step(quotes[0] | {"request": "modest"}, sender="south")
        assert (price["type"], price["request"]) == ("price", "modest")
        shard.now_ms, shard.backlog = wait_ms, 0
        late = await until(shard, len(quotes) + 1 - len(replies))
        assert {reply.get("code", reply["type"]) for reply in late} == {answer}
        assert sorted(int(reply["request"]) for reply in replies + late) == [0, *range(1500)]
        assert await shard.reasons(quotes[0]) == ["price"]


@pytest.mark.parametrize("distance_s", [0, 0.2])
async def test_a_stream_of_quotes_is_answered_again_once_the_input_is_read(distance_s):
    quote = {"type": "quote", "campaign": "cells", "tasks": list(CELLS["tasks"])[:1]}
    async with MemoryShard() as shard:
        await shard.command(action="open", terms=CELLS)
        shard.backlog = 1
        answered = len(await shard.step(*[quote] * 1200))
        shard.backlog, shard.quiet_s = 0, distance_s
        for shard.now_ms in range(200, 2200, 200):
            answered += len(await shard.step(*[quote] * 10))
        assert answered == 1300


async def test_bids_for_a_campaign_that_is_being_read_wait_and_others_do_not(monkeypatch):
    async with MemoryShard() as shard:
        may_go_on, prepare = threading.Event(), CampaignState.prepare
        monkeypatch.setattr(CampaignState, "prepare", lambda t: may_go_on.wait(60) and prepare(t))
        for _ in range(2):
            assert await shard.command(action="open", terms=LARGE) == []
        assert shard.unfinished == 0
        assert await shard.reasons(BID | {"campaign": "large", "tasks": [7]}, BID) == ["selected"]
        assert shard.unfinished == 1
        may_go_on.set()
        kinds = [reply.get("reason", reply["type"]) for reply in await until(shard, 3)]
        assert (sorted(kinds), shard.unfinished) == (["announcement", "result", "selected"], 0)


@pytest.mark.parametrize(
    ("command", "code"),
    [
        ({"action": "terms"}, None),
        ({"action": "open", "terms": LARGE | {"budget": 50}}, None),
        ({"action": "open", "terms": LARGE | {"budget": 60}}, "terms_differ"),
    ],
)
async def test_bids_are_answered_while_large_terms_are_looked_up(monkeypatch, command, code):
    async with MemoryShard(**LARGE) as shard:
        await shard.command(action="amend", campaign="large", changes={"budget": 50})
        begun, may_go_on, full_terms = (
            threading.Event(),
            threading.Event(),
            CampaignSettings.full_terms,
        )

        def slowly(*arguments):
            begun.set()
            return may_go_on.wait(60) and full_terms(*arguments)

        monkeypatch.setattr(CampaignSettings, "full_terms", slowly)
        assert await shard.command(campaign="large", **command) == []
        while not begun.is_set():
            assert await shard.step() == []
        assert await shard.reasons(BID | {"campaign": "large", "tasks": [7]}) == ["selected"]
        may_go_on.set()
        (result,) = await until(shard, 1)
        assert (result["error"] or {}).get("code") == code
        assert ("terms" in result) == (command["action"] == "terms")


@pytest.mark.parametrize(
    "spelling",
    [
        '{"campaign": 7, "route": [[13, 52], [43, 52], [13, 52]]}',
        '\ufeff{"campaign": "7", "r\\u006fute": [["13", "52"], {"lon": 43, "lat": 52}]}',
        '{"campaign": "x", "campaign": "7", "speed": NaN, "route": [[13, 52], [43, 52]]}',
    ],
)
def test_a_long_route_is_noticed_however_it_is_spelled(spelling):
    payload = spelling.encode()
    assert message_cost.campaign_in(payload) == ("7", False)
    assert message_cost.cost_of(payload, 9, STEP_COST_MAX) > 10_000


def test_a_huge_campaign_has_the_fingerprint_that_one_call_to_json_gives(monkeypatch):
    monkeypatch.setattr(bulk, "_SORTED_AT_ONCE", 7)
    draw = Random(1)
    tasks = {f"é{draw.random()}": draw.randrange(9) for _ in range(100)}
    groups = {
        name: {"tasks": list(tasks)[at : at + 9], "cap": 3} for name, at in (("z", 0), ("b", 9))
    }
    limits = {"tasks_per_bid": 3, "gateways": ["g"]}
    terms = TERMS | {"tasks": tasks, "groups": groups, "limits": limits, "decimals": 0}
    stored = terms | {"groups": {name: [sorted(g["tasks"]), 3] for name, g in groups.items()}}
    expected = hashlib.sha256(json.dumps(stored, sort_keys=True).encode()).hexdigest()
    assert Campaign(**terms).fingerprint() == expected


def test_a_huge_command_is_read_and_refused_as_a_small_one_is():
    def read(text):
        return read_object(text.encode() + b" " * 2**20, 2**21)

    assert read('{"a": [0.10, "\\ud83d\\ude00"]}') == {"a": [Decimal("0.10"), "😀"]}
    for text, cause in (("[" * 5000, "nested"), ('{"a": "\\ud83d"}', "JSON"), ("{", "JSON")):
        with pytest.raises(RefusedError, match=cause):
            read(text)
