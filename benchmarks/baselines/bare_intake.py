"""An aiohttp handler that only writes each batch of readings to SQLite, with a synced commit."""

import sqlite3
import sys

from aiohttp import web

port, path = sys.argv[1:]
db = sqlite3.connect(path)
db.executescript(
    "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;"
    "CREATE TABLE readings (time, lat, lon, value, accuracy)"
)


async def store(request: web.Request) -> web.Response:
    readings = (await request.json())["readings"]
    with db:
        db.executemany(
            "INSERT INTO readings VALUES (:time, :lat, :lon, :value, :accuracy)", readings
        )
    return web.json_response({"stored": len(readings), "repeated": 0, "refused": {}})


application = web.Application()
application.router.add_post("/v1/readings", store)
web.run_app(application, host="127.0.0.1", port=int(port), access_log=None, print=None)
