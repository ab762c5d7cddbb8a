"""A gateway in the test's own process, on a real broker with a real auctioneer, and its phones."""

import asyncio
from contextlib import asynccontextmanager, suppress
from itertools import count
from random import Random

import aiohttp
import h3

from streamauction.gateway import invitations, people, server, store
from streamauction.gateway.earning import trips
from streamauction.messages.moments import format_ms, now_ms

STREET = h3.grid_path_cells(
    h3.latlng_to_cell(41.1414, -8.6186, 9), h3.latlng_to_cell(41.1814, -8.5686, 9)
)
ELSEWHERE = h3.latlng_to_cell(41.30, -8.40, 9)
NOISE = {"quantity": "noise"}
PATIENCE_S = 90
_numbers = count(1)
# One for all tests, as a trip that was sent before is refused.
_random = Random(19)


def readings_in(cells, ago_s=0.0, each=3, step_s=10.0, **fields):
    """A ride through the cells that ended `ago_s` ago."""
    places = [h3.cell_to_latlng(cell) for cell in cells for _ in range(each)]
    last_ms = now_ms() - int(ago_s * 1000)
    return [
        {
            "time": format_ms(last_ms - int((len(places) - 1 - i) * step_s * 1000)),
            "lat": lat + _random.uniform(-2e-4, 2e-4),
            "lon": lon + _random.uniform(-2e-4, 2e-4),
            "value": round(_random.uniform(50, 75), 2),
            "accuracy": 8,
        }
        | fields
        for i, (lat, lon) in enumerate(places)
    ]


async def until(look):
    async with asyncio.timeout(PATIENCE_S):
        while not (found := await look()):
            await asyncio.sleep(0.1)
    return found


class Caller:
    def __init__(self, site, token, user=None):
        self.site, self.token, self.user = site, token, user

    async def send(self, method, path, body=None, status=200, **request):
        headers = {"Authorization": f"Bearer {self.token}"} | request.pop("headers", {})
        url = self.site.url + path
        async with self.site.http.request(method, url, json=body, headers=headers, **request) as r:
            answer = await r.json()
            assert status in (None, r.status), answer
            return answer

    async def get(self, path, status=200):
        return await self.send("GET", path, status=status)

    async def post(self, path, status=200, **body):
        return await self.send("POST", f"v1/{path}", body, status)

    async def me(self):
        return await self.get("v1/me")

    async def ride(self, campaign, cells, ago_s=120, **how):
        readings = readings_in(cells, ago_s, **how)
        return await self.post("readings", campaign=campaign, readings=readings)

    async def measure(self, campaign, cells, each=3):
        """Just after an award. The phone's clock runs ahead, so that nobody has to wait."""
        return await self.ride(campaign, cells, ago_s=-10 * each * len(cells), each=each)

    async def plan(self, campaign, cells, status=200, bid="0", **more):
        more.setdefault("offer", f"trip-{next(_numbers)}")
        return await self.post("bids", status, campaign=campaign, bid=bid, tasks=cells, **more)

    async def finish(self, campaign):
        """Once nothing is under way any more."""

        async def settled():
            trips_now = (me := await self.me())["trips"]
            return (
                all(t["state"] not in ("bidding", "open", "delivering") for t in trips_now) and me
            )

        await self.post("finish", campaign=campaign)
        return await until(settled)

    async def paid(self, trips_paid=1):
        async def look():
            me = await self.me()
            return sum(trip["state"] == "paid" for trip in me["trips"]) >= trips_paid and me

        return await until(look)

    async def notice(self, code):
        async def look():
            return [n for n in (await self.me())["notices"] if n["code"] == code]

        return (await until(look))[0]


class Site:
    def __init__(self, rig, data, http, options):
        self.rig, self.data, self.http = rig, data, http
        self.name = f"phones{next(_numbers)}"
        self.options = options
        self.url = self._serving = None

    async def start(self):
        ready = asyncio.get_running_loop().create_future()
        options = server.Options(self.rig.settings, self.name, self.data, **self.options)
        self._serving = asyncio.ensure_future(server.serve(options, ready.set_result))
        await asyncio.wait([ready, self._serving], return_when=asyncio.FIRST_COMPLETED)
        if not ready.done():
            failed, self._serving = self._serving, None
            failed.result()
        self.url = ready.result()

    async def stop(self):
        if self._serving:
            self._serving.cancel()
            with suppress(asyncio.CancelledError):
                await self._serving

    async def open(self, cells=STREET, value="2.00", **terms):
        """By default, a rider earns 1.00 for a cell."""
        defaults = {"edition": 2, "refill": "6h", "deliver_within": "10m", "readings": NOISE}
        terms = {name: term for name, term in (defaults | terms).items() if term is not None}
        return await self.rig.open(tasks=dict.fromkeys(cells, value), **terms)

    def invite(self, name=None, **details):
        entry = invitations.Entry(name or f"Rider {next(_numbers)}", **details)
        with store.opened(self.data, create=True) as db:
            (invitation,) = invitations.enrol(db, [entry], "https://ride.test/").invitations
        return Caller(self, invitation.token, invitation.user)

    def key(self, name=None):
        with store.opened(self.data, create=True) as db:
            return Caller(self, people.issue_key(db, name)[1])

    def bought(self, campaign):
        with store.opened(self.data) as db:
            return list(trips.bought_readings(db, campaign))

    def rows(self, query):
        with store.opened(self.data) as db:
            return db.execute(query).fetchall()


@asynccontextmanager
async def site_on(rig, data, start=True, **options):
    async with aiohttp.ClientSession() as http:
        site = Site(rig, data, http, options)
        if start:
            await site.start()
        try:
            yield site
        finally:
            await site.stop()
