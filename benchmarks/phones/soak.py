"""`python -m benchmarks.phones.soak BROKER`: phones ride on while everything else is killed.

Two in three have a street of their own under `half-marginal`, so each of their cells must earn
exactly 1.00, and half of those plan their trips. The others share streets under `tariff`.
"""

import asyncio
import csv
import json
import signal
import sqlite3
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import aiohttp
import click

from benchmarks.phones.town import READINGS_PER_TASK, campaign_file, reading_in, street
from tests.support.kafka import KafkaNode
from tests.support.mosquitto import ROOMY, Mosquitto
from tests.support.service import GatewayService, Service, cli, json_lines

# More than a cell needs, so that a visit goes on after it has been sold.
_READINGS_PER_CELL = 5
_CELLS_PER_PLAN = 4
_SHARED_STREETS = 5
_SETTLING_S = 240
_UNFINISHED = ("bidding", "open", "delivering")

Point = tuple[float, float, float]
"""A reading's latitude, longitude and value, which no other shares."""


@dataclass
class Evidence:
    taken: dict[Point, tuple[str, str]] = field(default_factory=dict)
    """The user and the cell of each reading that got a 200."""
    refused: Counter = field(default_factory=Counter)
    stored: list[Point] = field(default_factory=list)
    exported: list[Point] = field(default_factory=list)
    paid_cells: list[tuple[str, str]] = field(default_factory=list)
    """The user and the cell, for each that the journal has paid for."""
    ledger: Counter = field(default_factory=Counter)
    shown: dict[str, Decimal] = field(default_factory=dict)
    due: dict[str, Decimal] = field(default_factory=dict)
    kills: Counter = field(default_factory=Counter)


def findings(seen: Evidence) -> Iterator[str]:
    if seen.refused:
        yield f"refused: honest readings, {dict(seen.refused)}"
    if lost := seen.taken.keys() - set(seen.stored):
        yield f"lost: {len(lost)} readings that got a 200"
    for what, items in (("cells", seen.paid_cells), ("exported readings", seen.exported)):
        if twice := len(items) - len(set(items)):
            yield f"twice: {twice} {what}"
    exported = Counter(seen.taken.get(point) for point in seen.exported)
    if unpaid := exported.keys() - set(seen.paid_cells):
        yield f"export: {len(unpaid)} visits that were not paid for"
    if short := [visit for visit in seen.paid_cells if exported[visit] < READINGS_PER_TASK]:
        yield f"export: too few readings for {len(short)} paid visits"
    for what, amounts in (("shown", seen.shown), ("due", seen.due)):
        for user, amount in amounts.items():
            if seen.ledger[user] != amount:
                yield f"mispaid: {user} has {seen.ledger[user]} in the ledger, and {amount} {what}"


class Phone:
    def __init__(self, number: int, invitation: dict, length: int) -> None:
        self.user, self._token = invitation["user"], invitation["token"]
        self.campaign = "shared" if number % 3 == 2 else "own"
        self._plans = number % 3 == 1
        shares = self.campaign == "shared"
        self.street = street(
            number % _SHARED_STREETS if shares else number + _SHARED_STREETS, length
        )
        self._draw = Random(number)

    async def ride(
        self, http: aiohttp.ClientSession, progress: list[float], seen: Evidence
    ) -> None:
        """It keeps pace with the kills, so that they fall on every part of the ride."""
        cells = [cell for cell in self.street for _ in range(_READINGS_PER_CELL)]
        # A rider's readings are older than the gateway's wait for more, and so are sold at once.
        behind_ms, unsent = 0 if self._plans else 100_000, []
        for step, cell in enumerate(cells):
            while progress[0] < step / len(cells):
                await asyncio.sleep(self._draw.uniform(0.1, 1))
            if self._plans and step % (_CELLS_PER_PLAN * _READINGS_PER_CELL) == 0:
                await self._send(http, unsent, seen)
                await self._plan(http, step // _READINGS_PER_CELL)
            await asyncio.sleep(0.15)
            time_ms = int(time.time() * 1000) - behind_ms
            unsent.append((cell, reading_in(cell, time_ms, self._draw)))
            if self._draw.random() < 0.3:
                await self._send(http, unsent, seen)
        await self._send(http, unsent, seen)

    async def earnings(self, http: aiohttp.ClientSession) -> Decimal:
        """Once nothing more is coming. Under `tariff` a cell may never find a price."""
        deadline = time.monotonic() + _SETTLING_S
        while True:
            await self._ask(http, "POST", "v1/finish", {"campaign": self.campaign})
            me = await self._ask(http, "GET", "v1/me")
            is_busy = any(trip["state"] in _UNFINISHED for trip in me["trips"])
            if not (is_busy or me["waiting"].get("own")) or time.monotonic() > deadline:
                return Decimal(me["earned"].get("EUR", 0))
            await asyncio.sleep(1)

    async def _plan(self, http: aiohttp.ClientSession, first: int) -> None:
        """The last trip is delivered by itself, now that it is complete."""
        bid = {"campaign": self.campaign, "offer": f"from-{first}", "bid": "0.10"}
        bid["tasks"] = self.street[first : first + _CELLS_PER_PLAN]
        while (answer := await self._ask(http, "POST", "v1/bids", bid)).get("code") == "over_limit":
            await asyncio.sleep(1)
        assert answer["type"] == "award", answer

    async def _send(self, http: aiohttp.ClientSession, unsent: list, seen: Evidence) -> None:
        if unsent:
            batch = {"campaign": self.campaign, "readings": [reading for _, reading in unsent]}
            seen.refused += (await self._ask(http, "POST", "v1/readings", batch))["refused"]
            seen.taken |= {_point(reading): (self.user, cell) for cell, reading in unsent}
            unsent.clear()

    async def _ask(self, http: aiohttp.ClientSession, method: str, path: str, body=None) -> dict:
        headers = {"Authorization": f"Bearer {self._token}"}
        while True:
            with suppress(aiohttp.ClientError, TimeoutError):
                async with http.request(method, path, json=body, headers=headers) as reply:
                    if reply.status not in (429, 503):
                        assert reply.status in (200, 409), await reply.text()
                        return await reply.json()
            await asyncio.sleep(self._draw.uniform(0.3, 1.5))


def _point(reading: dict) -> Point:
    return tuple(float(reading[key]) for key in ("lat", "lon", "value"))


async def soak(
    folder: Path, broker, phones: int, kills: int, cells: int, seed: int = 0
) -> Evidence:
    gateway = GatewayService(folder / "gateway", "--broker", broker.url)
    riders = [Phone(n, each, cells) for n, each in enumerate(gateway.invite(phones))]
    arguments = ["--broker", broker.url]
    for name, mechanism in (("own", "half-marginal"), ("shared", "tariff")):
        streets = [phone.street for phone in riders if phone.campaign == name]
        # The refill is short, so that a visit sold twice would be paid twice.
        file = campaign_file(folder, name, streets, mechanism=mechanism, refill="1m")
        arguments += ["--campaign", file]
    seen, progress, draw = Evidence(), [0.0], Random(seed)
    with Service(folder / "auctioneer", *arguments) as auctioneer, gateway:
        victims = {"gateway": gateway, "auctioneer": auctioneer, "broker": broker}
        order = ["gateway", "auctioneer", "broker", "gateway", "auctioneer"] * kills
        order = draw.sample(order[:kills], kills)
        connector = aiohttp.TCPConnector(limit=0)
        async with aiohttp.ClientSession(gateway.page, connector=connector) as http:
            async with asyncio.TaskGroup() as tasks:
                for phone in riders:
                    tasks.create_task(phone.ride(http, progress, seen))
                for name in order:
                    progress[0] += 1 / (kills + 1)
                    await asyncio.sleep(draw.uniform(0.5, 4))
                    await asyncio.to_thread(victims[name].kill)
                    await asyncio.sleep(draw.uniform(0, 1))
                    await asyncio.to_thread(victims[name].start)
                    seen.kills[name] += 1
                progress[0] = 1
            await asyncio.gather(*(phone.earnings(http) for phone in riders))
            await asyncio.to_thread(_close, broker.url)
            for phone in riders:
                seen.shown[phone.user] = await phone.earnings(http)
    seen.due = {phone.user: Decimal(cells) for phone in riders if phone.campaign == "own"}
    on_kafka = broker.url.startswith("kafka")
    _collect(seen, gateway, ["--broker", broker.url] if on_kafka else ["--data", auctioneer.data])
    return seen


def _close(url: str) -> None:
    for name in ("own", "shared"):
        cli("campaign", "close", name, "--broker", url, "--yes", "--wait")


def _collect(seen: Evidence, gateway: GatewayService, journal: list) -> None:
    cli("verify", *journal)
    with closing(sqlite3.connect(gateway.data / "gateway.sqlite")) as db:
        seen.stored = db.execute("SELECT lat, lon, value FROM readings").fetchall()
    for name in ("own", "shared"):
        out = gateway.folder / f"{name}.csv"
        cli("gateway", "export", name, "--out", out, "--data", gateway.data)
        seen.exported += map(_point, csv.DictReader(out.read_text("utf-8-sig").splitlines()))
        steps = json_lines(cli("ledger", name, "--format", "trace", *journal).stdout)
        delivered = {
            (s["user"], s["offer"]): s["tasks"] for s in steps if s.get("type") == "delivery"
        }
        for decision in json.loads(cli("ledger", name, "--format", "json", *journal).stdout):
            if decision["accepted"]:
                user = decision["user"]
                seen.ledger[user] += Decimal(decision["payment"])
                seen.paid_cells += [(user, cell) for cell in delivered[user, decision["offer"]]]


def mosquitto_in(folder: Path) -> Mosquitto:
    saving = "persistence true", f"persistence_location {folder}/", "autosave_interval 10"
    return Mosquitto(folder, *ROOMY, *saving)


@click.command()
@click.argument("broker", type=click.Choice(["mqtt", "kafka"]))
@click.option("--phones", type=click.IntRange(min=3), default=200)
@click.option("--kills", type=click.IntRange(min=0), default=100)
@click.option("--cells", type=click.IntRange(min=1), default=24, help="On each phone's way.")
@click.option("--seed", default=0)
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder to leave the logs in.")
def main(broker: str, keep: Path | None, **sizes: int) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Or the brokers would run on.
    with ExitStack() as stack:
        folder = (keep or Path(stack.enter_context(TemporaryDirectory()), "soak")).resolve()
        folder.mkdir(parents=True)
        running = (KafkaNode if broker == "kafka" else mosquitto_in)(folder / "broker")
        seen = asyncio.run(soak(folder, stack.enter_context(running), **sizes))
    print(f"Killed: {dict(seen.kills)}")
    print(f"{len(seen.taken):,} readings got a 200, and {len(seen.exported):,} were exported.")
    print(f"{len(seen.paid_cells):,} visits were paid {seen.ledger.total()} EUR.")
    found = list(findings(seen))
    print(*found or ["The checker found nothing."], sep="\n")
    raise SystemExit(bool(found))


if __name__ == "__main__":
    main()
