"""MQTT behind the broker interface."""

import asyncio
from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager, closing, suppress
from pathlib import Path
from typing import NoReturn

import structlog

from streamauction.backoff import Backoff
from streamauction.brokers.interface import Batch, Broker, BrokerAwayError, Channel, RunShard, Shard
from streamauction.brokers.mqtt.admission import Admission, Lineage
from streamauction.brokers.mqtt.channel import MqttChannel
from streamauction.brokers.mqtt.dialling import Dialler
from streamauction.brokers.mqtt.shard import MqttShard
from streamauction.brokers.settings import BrokerSettings
from streamauction.concurrency import first_to_end
from streamauction.journal import schema
from streamauction.journal.codec import FORMAT_VERSION
from streamauction.journal.lock import sole_writer
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream
from streamauction.offload import in_background

log = structlog.get_logger()


class MqttBroker(Broker):
    keeps_decisions = False

    def __init__(self, settings: BrokerSettings) -> None:
        self._prefix = settings.prefix
        self._dial = Dialler(settings)
        self._shard: MqttShard | None = None

    async def serve(self, run_shard: RunShard, data: Path) -> None:
        with sole_writer(data):
            await self._try_before_migrating(run_shard, data)
            with closing(await in_background(lambda: Journal.durable(data))) as journal:
                self._shard = MqttShard(journal, self._dial, self._prefix, self.take_over)
                await first_to_end(self._shard.serve(run_shard), _watch_for_damage(data))

    async def _try_before_migrating(self, run_shard: RunShard, data: Path) -> None:
        """After a start that is refused, the journal must still open in its own release."""
        if not (data / schema.FILE_NAME).exists():
            return None
        with closing(Journal.read_only(data)) as journal:
            if next(journal.rows("PRAGMA user_version"))[0] == FORMAT_VERSION:
                return None
            with suppress(_TrialEndedError):
                await run_shard(_Trial(journal))
            admission = Admission(Lineage(journal), self._dial, self._prefix, self.take_over)
        backoff, cause = Backoff(0.05, 2.0), None
        while True:
            try:
                return await admission.look()
            except BrokerAwayError as error:
                if cause != (cause := str(error)):
                    log.warning("the broker is away; reconnecting", cause=cause)
            await backoff.wait()

    @property
    def ready(self) -> bool:
        return self._shard is not None and self._shard.answering

    def channel(
        self, listen: Mapping[Stream, str | None], *, from_start: bool = False
    ) -> AbstractAsyncContextManager[Channel]:
        return MqttChannel(self._dial, self._prefix, listen).opened()

    async def read_journal(self, data: Path, campaign: str | None = None) -> Journal:
        return Journal.read_only(data)


class _TrialEndedError(Exception):
    pass


class _Trial(Shard):
    """It lets the service restore its campaigns and compare their terms, and then ends."""

    def __init__(self, journal: Journal) -> None:
        self.journal = journal

    @property
    def backlog(self) -> int:
        return 0

    async def receive(self, count_max: int) -> NoReturn:
        raise _TrialEndedError

    async def commit(self, batch: Batch) -> NoReturn:
        raise _TrialEndedError

    def wake(self) -> None:
        pass


async def _watch_for_damage(data: Path) -> None:
    """A large journal is checked while it serves, so that its age does not slow the start."""

    def check() -> None:
        with closing(Journal.read_only(data)) as journal:
            journal.check_structure()

    if not schema.is_checked_at_once(data / schema.FILE_NAME):
        await in_background(check)
    await asyncio.Event().wait()
