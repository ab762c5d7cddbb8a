"""Real brokers on loopback, and the programs that are measured on them."""

import asyncio
import os
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    asynccontextmanager,
    contextmanager,
)
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from uuid import uuid4

from aiokafka.admin import AIOKafkaAdminClient, NewTopic

from benchmarks.load import Load
from streamauction.brokers.interface import Channel, Outbound
from streamauction.brokers.registry import broker_for
from streamauction.brokers.settings import BrokerSettings, hosts_of
from streamauction.messages.control import Command
from streamauction.messages.streams import Stream
from tests.support.kafka import KafkaNode
from tests.support.mosquitto import ROOMY, Mosquitto
from tests.support.service import Service

_RELAY_PARTITIONS = 4


@dataclass(frozen=True)
class Stage:
    url: str
    folder: Path

    @property
    def window(self) -> int:
        """Enough unanswered arrivals to keep any contender busy."""
        return 20_000 if self.url.startswith("kafka") else 3000


@contextmanager
def stage_on(broker: str) -> Iterator[Stage]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        with KafkaNode(folder) if broker == "kafka" else Mosquitto(folder, *ROOMY) as running:
            yield Stage(running.url, folder)


@dataclass(frozen=True)
class Contender:
    settings: BrokerSettings
    channel: Channel
    services: list[Service]
    """Empty for a baseline of another kind."""
    pids: list[int]

    def processor_s(self) -> float:
        """What its processes have used so far, according to Linux's /proc."""
        stats = [Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2] for pid in self.pids]
        ticks = sum(int(field) for stat in stats for field in stat.split()[11:13])
        return ticks / os.sysconf("SC_CLK_TCK")

    async def open(self, load: Load) -> None:
        if not self.services:
            return
        async with broker_for(self.settings).channel({Stream.RESULTS: load.name}) as channel:
            for terms in load.terms():
                body = Command(action="open", terms=terms).encode()
                await channel.send([Outbound(Stream.CONTROL, load.name, terms.campaign, body)])
            opened = 0
            while opened < load.campaigns:
                opened += len(await channel.receive())


@asynccontextmanager
async def ours(
    stage: Stage, instances: int = 1, source: Path | None = None
) -> AsyncIterator[Contender]:
    """`source` is a folder that holds another version."""
    settings = BrokerSettings(stage.url, prefix=f"b{uuid4().hex[:8]}")
    arguments = ["--broker", stage.url, "--prefix", settings.prefix]
    async with AsyncExitStack() as stack:
        folders = (stage.folder / f"{settings.prefix}-{n}" for n in range(instances))
        services = [stack.enter_context(Service(f, *arguments, cwd=source)) for f in folders]
        channel = await stack.enter_async_context(_decisions(settings))
        yield Contender(settings, channel, services, [each.process.pid for each in services])


@asynccontextmanager
async def baseline(
    stage: Stage, module: str, *options: str, python: str = sys.executable
) -> AsyncIterator[Contender]:
    settings = BrokerSettings(stage.url, prefix=f"b{uuid4().hex[:8]}")
    ((host, port),) = hosts_of(settings)
    if stage.url.startswith("kafka"):
        admin = AIOKafkaAdminClient(bootstrap_servers=f"{host}:{port}")
        await admin.start()
        names = (f"{settings.prefix}.{stream}" for stream in (Stream.ARRIVALS, Stream.DECISIONS))
        await admin.create_topics([NewTopic(name, _RELAY_PARTITIONS, 1) for name in names])
        await admin.close()
    command = ["-m", f"benchmarks.baselines.{module}", host, str(port), settings.prefix, *options]
    process = await asyncio.create_subprocess_exec(python, *command, stdout=subprocess.PIPE)
    try:
        if not await process.stdout.readline():
            raise SystemExit(f"{module} did not start; install the `benchmarks` extra")
        async with _decisions(settings) as channel:
            yield Contender(settings, channel, [], [process.pid])
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


def _decisions(settings: BrokerSettings) -> AbstractAsyncContextManager[Channel]:
    awards = {Stream.RECEIPTS: None} if settings.url.startswith("mqtt") else {}
    return broker_for(settings).channel({Stream.DECISIONS: None} | awards)
