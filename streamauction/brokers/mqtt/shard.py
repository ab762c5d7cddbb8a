"""The service's side of MQTT: one shard, which holds every campaign.

Input and output use a connection each. On one, a flood of arrivals would stand in front of the
broker's confirmations, and a hang-up over an outgoing message would stop the input too.
"""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

import structlog

from streamauction.brokers.interface import Batch, Inbound, RunShard, Shard
from streamauction.brokers.mqtt.link import Dial, Link, stay_connected
from streamauction.brokers.mqtt.outbox import Outbox
from streamauction.brokers.mqtt.presence import Presence
from streamauction.brokers.mqtt.topics import filter_of, origin_of
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream
from streamauction.tasks import first_to_end

_INPUTS = (Stream.ARRIVALS, Stream.CONTROL, Stream.RESEND)
_DRAIN_TIMEOUT_S = 3.0

log = structlog.get_logger()


class MqttShard(Shard):
    light_batch_max = 16
    """At light load the loop has nothing else to do, and waking a thread costs more than a sync."""

    def __init__(self, journal: Journal, dial: Dial, prefix: str, presence: Presence) -> None:
        self.journal = journal
        self._dial = dial
        self._prefix = prefix
        self._presence = presence
        self._stirred = asyncio.Event()
        self._woken = False
        self._outbox = Outbox(journal, prefix, self._stirred.set)
        self._had_session = bool(journal.campaigns())
        self._input: Link | None = None
        self._input_drained = asyncio.Event()
        self._connected = {"input": False, "output": False}
        self._unacknowledged: tuple[Link | None, list[int]] = (None, [])
        self._committing: asyncio.Future[None] | None = None

    @property
    def connected(self) -> bool:
        return all(self._connected.values())

    @property
    def backlog(self) -> int:
        return len(self._input.inbox) if self._input else 0

    @property
    def unsent(self) -> int:
        return int(self._outbox.unsent)

    async def serve(self, run_shard: RunShard) -> None:
        connections = asyncio.ensure_future(first_to_end(self._keep_input(), self._keep_output()))
        try:
            await first_to_end(run_shard(self), asyncio.shield(connections))
        except asyncio.CancelledError:
            await self._finish_sending()
            raise
        finally:
            connections.cancel()
            await asyncio.gather(
                connections, *filter(None, [self._committing]), return_exceptions=True
            )

    async def receive(self, count_max: int) -> Sequence[Inbound]:
        outbox = self._outbox
        await asyncio.sleep(0)  # Under load nothing below would yield to the connections.
        while True:
            outbox.sweep()
            if outbox.has_room and (self._woken or self.backlog or outbox.wants_tidying):
                break
            self._stirred.clear()
            await self._stirred.wait()
        self._woken = False
        link = self._input
        deliveries = link.take(count_max) if link else []
        if not self.backlog:
            self._input_drained.set()
        self._unacknowledged = link, [d.packet_id for d in deliveries if d.packet_id]
        return [
            Inbound(*origin, delivery.payload)
            for delivery in deliveries
            if (origin := origin_of(self._prefix, delivery.topic)) and origin[0] in _INPUTS
        ]

    def wake(self) -> None:
        self._woken = True
        self._stirred.set()

    async def commit(self, batch: Batch) -> None:
        # A stop must not cut a commit in two, nor close the journal under the thread that syncs it.
        self._committing = asyncio.ensure_future(self._commit_in_order(batch))
        await asyncio.shield(self._committing)

    async def _commit_in_order(self, batch: Batch) -> None:
        """Durable first, then published, then acknowledged. This order is the guarantee."""
        if batch.entries:
            self.journal.append(batch.entries)
        stored = self._outbox.store(batch.owed)
        if len(batch.entries) <= self.light_batch_max:
            self.journal.commit()
        else:
            await asyncio.get_running_loop().run_in_executor(None, self.journal.commit)
        self._outbox.send(stored, batch.answers)
        self._acknowledge()

    def _acknowledge(self) -> None:
        # A packet id means nothing on another connection, so it goes back the way it came.
        (link, packet_ids), self._unacknowledged = self._unacknowledged, (None, [])
        if link:
            link.acknowledge(packet_ids)

    async def _finish_sending(self) -> None:
        if self._committing:
            await self._committing
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_TIMEOUT_S):
                while self._outbox.is_sending:  # noqa: ASYNC110 - It runs once, at the stop.
                    await asyncio.sleep(0.01)
        self._unacknowledged = (None, [])
        await self.commit(Batch())

    async def _keep_input(self) -> None:
        await self._presence.alone.wait()
        session = f"{self._prefix}-auctioneer".replace("/", "-")
        await stay_connected(lambda: self._dial(session), self._use_input, quiet=True)

    async def _use_input(self, link: Link) -> None:
        # What the last connection delivered comes first. The broker may have forgotten it.
        while self.backlog:
            self._input_drained.clear()
            await self._input_drained.wait()
        self._input, link.on_delivery = link, self._stirred.set
        self._stirred.set()
        if not link.session_present and self._had_session:
            log.warning(
                "the broker forgot our session; arrivals that it held or got meanwhile are "
                "decided only when their gateways send them again"
            )
            self.lost_announcements = True
            self.wake()
        self._had_session = True
        await link.subscribe([filter_of(self._prefix, stream, None) for stream in _INPUTS])
        log.info("connected", mqtt_version=link.version, session_resumed=link.session_present)
        self._connected["input"] = True
        try:
            await link.lost.wait()
        finally:
            self._connected["input"] = False

    async def _keep_output(self) -> None:
        await stay_connected(lambda: self._dial(None), self._use_output, quiet=False)

    async def _use_output(self, link: Link) -> None:
        await self._presence.subscribe(link)
        self._outbox.attach(link)
        self._connected["output"] = True
        try:
            await first_to_end(link.lost.wait(), self._presence.watch(link))
        finally:
            self._connected["output"] = False
            self._outbox.detach()
