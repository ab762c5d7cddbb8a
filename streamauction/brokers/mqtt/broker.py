"""MQTT behind the broker interface."""

import asyncio
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, closing
from pathlib import Path

from streamauction.brokers.interface import Broker, Channel, RunShard
from streamauction.brokers.mqtt.channel import MqttChannel
from streamauction.brokers.mqtt.dialling import Dialler
from streamauction.brokers.mqtt.shard import MqttShard
from streamauction.brokers.settings import BrokerSettings
from streamauction.concurrency import first_to_end
from streamauction.journal import schema
from streamauction.journal.lock import sole_writer
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream
from streamauction.offload import in_background


class MqttBroker(Broker):
    keeps_decisions = False

    def __init__(self, settings: BrokerSettings) -> None:
        self._prefix = settings.prefix
        self._dial = Dialler(settings)
        self._shard: MqttShard | None = None

    async def serve(self, run_shard: RunShard, data: Path) -> None:
        with (
            sole_writer(data),
            closing(await in_background(lambda: Journal.durable(data))) as journal,
        ):
            self._shard = MqttShard(journal, self._dial, self._prefix, self.take_over)
            await first_to_end(self._shard.serve(run_shard), _watch_for_damage(data))

    @property
    def ready(self) -> bool:
        return self._shard is not None and self._shard.answering

    def channel(
        self, listen: Mapping[Stream, str | None], *, from_start: bool = False
    ) -> AbstractAsyncContextManager[Channel]:
        return MqttChannel(self._dial, self._prefix, listen).opened()

    async def read_journal(self, data: Path, campaign: str | None = None) -> Journal:
        return Journal.read_only(data)


async def _watch_for_damage(data: Path) -> None:
    """A large journal is checked while it serves, so that its age does not slow the start."""

    def check() -> None:
        with closing(Journal.read_only(data)) as journal:
            journal.check_structure()

    if not schema.is_checked_at_once(data / schema.FILE_NAME):
        await in_background(check)
    await asyncio.Event().wait()
