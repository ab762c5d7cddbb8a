import asyncio
import json

import h3

from tests.support.rig import arrival

BURST = 30


async def test_routes_that_wait_their_turn_outlast_a_kill_and_keep_their_order(rig):
    name = await rig.open(tasks={h3.latlng_to_cell(52, 13, 9): 10})
    # It is short to send, and counts as a whole step's work.
    route = [[13 + 20 * (leg % 2), 52] for leg in range(8)]
    users = [f"u{number}" for number in range(BURST)]
    async with rig.wire() as wire:
        bids = [arrival(name, user, tasks=None, route=route) for user in users]
        await wire.send(*bids, campaign=name)
        replies = [json.loads(await wire.next())]
        if not rig.is_embedded:  # That broker ends with the service, and so holds nothing.
            rig.service.kill()
            await asyncio.to_thread(rig.service.start)
        while len({reply["user"] for reply in replies}) < BURST:
            replies.append(json.loads(await wire.next()))
    if rig.url.startswith("kafka"):
        assert len(replies) == BURST
    assert {(reply["seq"], reply["user"]) for reply in replies} == set(enumerate(users, 1))
