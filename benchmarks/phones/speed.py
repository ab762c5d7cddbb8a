"""`python -m benchmarks.phones.speed`: how fast the gateway takes readings, and how that lasts."""

import asyncio
import json
import re
import subprocess
import sys
import time
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from benchmarks.growth import memory_mb
from benchmarks.phones.town import campaign_file, reading_in, street
from benchmarks.plan import tell
from streamauction.brokers.embedded import free_port
from tests.support.mosquitto import ROOMY, Mosquitto, accepts
from tests.support.service import GatewayService, Service, wait_until

_PHONES, _CONNECTIONS, _BATCH = 200, 25, 10
_ROUNDS = 12
"""In a round, each phone sends one batch: ten seconds of its ride."""
_STREETS = [street(number, 60) for number in range(20)]
_SECONDS_IN_A_CELL = 30
_BARE = "a bare handler"


def _requests(tokens: list[str], rounds: range, start_ms: int) -> list[bytes]:
    """Made beforehand, so that the load costs the shared cores little."""
    made = []
    for turn in rounds:
        for number, token in enumerate(tokens):
            draw, cells = Random(turn * _PHONES + number), _STREETS[number % len(_STREETS)]
            readings = [
                reading_in(cells[s // _SECONDS_IN_A_CELL], start_ms + s * 1000, draw)
                for s in range(turn * _BATCH, (turn + 1) * _BATCH)
            ]
            body = json.dumps({"campaign": "noise", "readings": readings})
            head = f"POST /v1/readings HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}"
            made.append(f"{head}\r\nAuthorization: Bearer {token}\r\n\r\n{body}".encode())
    return made


async def _rate(port: int, requests: list[bytes]) -> float:
    async def send(share: list[bytes]) -> None:
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for request in share:
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            reply = await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head)[1]))
            assert json.loads(reply).get("stored") == _BATCH, reply
        writer.close()

    began = time.perf_counter()
    await asyncio.gather(*(send(requests[n::_CONNECTIONS]) for n in range(_CONNECTIONS)))
    return len(requests) / (time.perf_counter() - began)


def measure(folder: Path, url: str, bare_port: int) -> None:
    terms = campaign_file(folder, "noise", _STREETS, mechanism="tariff", refill="1h", min_share=0.3)
    gateway = GatewayService(folder / "gateway", "--broker", url, "--rate-factor", 1000)
    tokens = [each["token"] for each in gateway.invite(_PHONES)]
    start_ms = int(time.time() - 16 * _ROUNDS * _BATCH) * 1000

    def stage(first: int, end: int) -> tuple[float, float]:
        requests = _requests(tokens, range(first, end), start_ms)
        ours, bare = (asyncio.run(_rate(port, requests)) for port in (gateway.port, bare_port))
        tell(f"From {first * _PHONES * _BATCH:,} readings on", ours, bare, "requests/s", _BARE)
        return 1000 / ours, memory_mb(gateway, "VmRSS")

    with Service(folder / "auctioneer", "--broker", url, "--campaign", terms), gateway:
        gateway.wait_for("campaign", exactly=True)
        stage(0, _ROUNDS // 2)
        # These two are centred on 24,000 and 240,000 stored readings.
        few = stage(_ROUNDS // 2, _ROUNDS * 3 // 2)
        stage(_ROUNDS * 3 // 2, _ROUNDS * 19 // 2)
        many = stage(_ROUNDS * 19 // 2, _ROUNDS * 21 // 2)
    tell("A request, with ten times the readings", many[0], few[0], "ms", "a tenth")
    tell("Memory, with ten times the readings", many[1], few[1], "MB", "a tenth")


def main() -> None:
    with TemporaryDirectory() as name, Mosquitto(Path(name), *ROOMY) as broker:
        port = free_port()
        command = [sys.executable, "-m", "benchmarks.baselines.bare_intake", str(port)]
        with subprocess.Popen([*command, f"{name}/bare.sqlite"]) as bare:
            try:
                wait_until(lambda: accepts(port))
                measure(Path(name), broker.url, port)
            finally:
                bare.kill()


if __name__ == "__main__":
    main()
