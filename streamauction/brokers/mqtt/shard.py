"""The service's side of MQTT: one shard, which holds every campaign.

Input and output use a connection each. On one, a flood of arrivals would stand in front of the
broker's confirmations, and a hang-up over an outgoing message would stop the input too.
"""

import asyncio
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from math import inf

import structlog

from streamauction.auction.events import Closed, Opened
from streamauction.brokers.interface import Batch, BrokerAwayError, Inbound, RunShard, Shard
from streamauction.brokers.mqtt.admission import Admission, Lineage
from streamauction.brokers.mqtt.link import Dial, Link, stay_connected
from streamauction.brokers.mqtt.outbox import Outbox
from streamauction.brokers.mqtt.packets import DUP, RETAIN, Publication
from streamauction.brokers.mqtt.topics import filter_of, input_session, origin_of
from streamauction.concurrency import first_to_end
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream

_INPUTS = (Stream.ARRIVALS, Stream.CONTROL, Stream.RESEND)
_DRAIN_TIMEOUT_S = 3.0
_STEP_STALL_S = 5.0
_AWAIT_OUTPUT_S = 0.01
_LONG_ABSENCE_S = 86_400

log = structlog.get_logger()


class MqttShard(Shard):
    light_batch_max = 16
    """At light load the loop has nothing else to do, and waking a thread costs more than a sync."""

    def __init__(self, journal: Journal, dial: Dial, prefix: str, take_over: bool = False) -> None:
        self.journal = journal
        self._dial = dial
        self._prefix = prefix
        self._lineage = Lineage(journal)
        self._admission = Admission(self._lineage, dial, prefix, take_over)
        self._admitted = asyncio.Event()
        self._output: Link | None = None
        self._loop = asyncio.get_running_loop()
        self._busy_since: float | None = None
        self._stirred = asyncio.Event()
        self._woken = False
        self._outbox = Outbox(journal, prefix, self._stirred.set)
        campaigns = journal.campaigns()
        self._had_session = bool(campaigns)
        self._open = {name for name in campaigns if not journal.milestone(name, Closed)}
        self._is_listed = False
        self._input: Link | None = None
        self._input_drained = asyncio.Event()
        self._subscribed = False
        self._unacknowledged: deque[tuple[Link | None, list[int]]] = deque()
        self._committing: asyncio.Future[None] | None = None
        self._taken = self._acknowledged = 0
        self._window = 1
        """The most that this connection has let us leave unacknowledged."""
        self._drained_at = -inf
        self._wants_sounding = False
        self._sounding: asyncio.Task[None] | None = None

    @property
    def hearing(self) -> bool:
        return self._subscribed and self._input is not None and self._input.responsive

    @property
    def quiet_s(self) -> float:
        return self._loop.time() - self._drained_at

    @property
    def answering(self) -> bool:
        """Whether a bid that is sent now would be heard, decided and answered."""
        since = self._busy_since
        stuck = since is not None and self._loop.time() - since > _STEP_STALL_S
        return self.hearing and self._outbox.flowing and not stuck

    @property
    def backlog(self) -> int:
        return len(self._input.inbox) if self._input else 0

    @property
    def unsent(self) -> int:
        return int(self._outbox.unsent)

    async def serve(self, run_shard: RunShard) -> None:
        connections = asyncio.ensure_future(first_to_end(self._keep_input(), self._keep_output()))
        try:
            await first_to_end(self._run_once_admitted(run_shard), asyncio.shield(connections))
        except asyncio.CancelledError:
            await self._finish_sending()
            raise
        finally:
            connections.cancel()
            await asyncio.gather(
                connections, *filter(None, [self._committing]), return_exceptions=True
            )

    async def receive(self, count_max: int) -> Sequence[Inbound]:
        outbox, self._busy_since = self._outbox, None
        await asyncio.sleep(0)  # Under load nothing below would yield to the connections.
        while True:
            outbox.sweep()
            if outbox.has_room and (self._woken or self.backlog or outbox.wants_tidying):
                break
            self._stirred.clear()
            await self._stirred.wait()
        self._woken, self._busy_since = False, self._loop.time()
        link = self._input
        publications = link.take(count_max) if link else []
        if not self.backlog:
            self._input_drained.set()
        packet_ids = [p.packet_id for p in publications if p.packet_id]
        self._unacknowledged.append((link, packet_ids))
        self._taken += len(packet_ids)
        self._window = max(self._window, self._taken - self._acknowledged)
        return [
            _command(origin[1], publication)
            if origin[0] is Stream.CONTROL
            else Inbound(*origin, publication.payload)
            for publication in publications
            if (origin := origin_of(self._prefix, publication.topic)) and origin[0] in _INPUTS
        ]

    def wake(self) -> None:
        self._woken = True
        self._stirred.set()

    def sound_out(self) -> None:
        self._wants_sounding = True

    async def commit(self, batch: Batch) -> None:
        # A stop must not cut a commit in two, nor close the journal under the thread that syncs it.
        self._committing = asyncio.ensure_future(self._commit_in_order(batch))
        await asyncio.shield(self._committing)

    async def _run_once_admitted(self, run_shard: RunShard) -> None:
        """A journal that is refused stays as it was: it opens nothing, and meets no deadline."""
        await self._admitted.wait()
        await run_shard(self)

    async def _commit_in_order(self, batch: Batch) -> None:
        """Durable first, then published, then acknowledged. This order is the guarantee."""
        if batch.events:
            self.journal.append(batch.events)
            self._lineage.count_step()
        self.journal.keep_snapshots(batch.snapshots)
        stored = self._outbox.store(batch.owed)
        if len(batch.events) <= self.light_batch_max:
            self.journal.commit()
        else:
            await self._loop.run_in_executor(None, self.journal.commit)
        if batch.events:
            self._lineage.committed()
            if claim := self._claim():
                self._outbox.send_claim(claim)
        self._outbox.send(stored)
        self._list_open_campaigns(batch)
        self._outbox.send([], batch.answers)
        self._acknowledge(batch.unfinished)
        if self._wants_sounding and self._input and (not self._sounding or self._sounding.done()):
            self._wants_sounding = False
            self._sounding = asyncio.create_task(self._sound_out(self._input))

    def _list_open_campaigns(self, batch: Batch) -> None:
        for event in [event for event in batch.events if isinstance(event, (Opened, Closed))]:
            (self._open.add if isinstance(event, Opened) else self._open.discard)(event.campaign)
            self._is_listed = False
        if not self._is_listed and self._admitted.is_set():
            self._outbox.send_list(self._open)
            self._is_listed = True

    async def _sound_out(self, link: Link) -> None:
        """A broker holds input back only while our window is full, and never says how much.

        It answers a ping once it has seen our acknowledgements, and sent what they made room for.
        """
        asked_at, acknowledged = self._loop.time(), self._acknowledged
        with suppress(BrokerAwayError):
            await link.ping()
            in_flight = self._taken + self.backlog - acknowledged
            if link is self._input and self._subscribed and in_flight < self._window / 2:
                self._drained_at = asked_at
                self.wake()

    def _acknowledge(self, unfinished: int = 0) -> None:
        # A packet id means nothing on another connection, so it goes back the way it came.
        while len(self._unacknowledged) > unfinished:
            link, packet_ids = self._unacknowledged.popleft()
            self._acknowledged += len(packet_ids)
            if link:
                link.acknowledge(packet_ids)

    async def _finish_sending(self) -> None:
        if self._committing:
            await self._committing
        with suppress(TimeoutError):
            async with asyncio.timeout(_DRAIN_TIMEOUT_S):
                while self._outbox.is_sending:  # noqa: ASYNC110 - It runs once, at the stop.
                    await asyncio.sleep(0.01)
        self._unacknowledged.clear()
        await self.commit(Batch())

    def _claim(self) -> bytes | None:
        return self._lineage.claim.encode() if self._admission.keeps_claim else None

    async def _keep_input(self) -> None:
        await stay_connected(self._dial_input, self._use_input, partial(_report, "input"))

    async def _dial_input(self) -> Link:
        # Taking the session cuts off its holder, so only the auctioneer that serves may try.
        while True:
            await self._admitted.wait()
            if await self._still_admitted():
                return await self._dial(input_session(self._prefix))
            await asyncio.sleep(_AWAIT_OUTPUT_S)

    async def _still_admitted(self) -> bool:
        """A successor cuts off our output first, though we may hear of that last."""
        if self._output is None:
            return False
        try:
            await self._output.ping()
        except BrokerAwayError:
            return False
        return True

    async def _use_input(self, link: Link) -> None:
        if not link.session_present and self._had_session:
            log.warning(
                "the broker forgot our session; arrivals that it held or got meanwhile are "
                "decided only when their gateways send them again"
            )
            self._announce_again()
        self._had_session = True
        if not await self._still_admitted():
            return
        # What the last connection delivered comes first. The broker may have forgotten it.
        while self.backlog:
            self._input_drained.clear()
            await self._input_drained.wait()
        self._input, link.on_publication = link, self._stirred.set
        self._window = 1
        self._stirred.set()
        await link.subscribe([filter_of(self._prefix, stream, None) for stream in _INPUTS])
        log.info("connected", mqtt_version=link.version, session_resumed=link.session_present)
        if (expiry_s := link.limits.session_expiry_s) is not None and expiry_s < _LONG_ABSENCE_S:
            log.warning("the broker queues arrivals only for a short absence", seconds=expiry_s)
        self._subscribed, link.on_end_of_silence = True, self._note_interruption
        self._note_interruption()
        try:
            await link.lost.wait()
        finally:
            self._subscribed = False

    async def _keep_output(self) -> None:
        await stay_connected(self._admission.dial, self._use_output, partial(_report, "output"))

    async def _use_output(self, link: Link) -> None:
        await self._admission.admit(link)
        if self._admission.claim_was_lost:
            self._announce_again()
        self._outbox.attach(link, self._claim())
        self._output = link
        self._admitted.set()
        try:
            await link.lost.wait()
        finally:
            self._output = None
            self._admitted.clear()
            self._outbox.detach()

    def _note_interruption(self) -> None:
        """At its end. Until then `hearing` tells of it."""
        self.interruptions += 1
        self.wake()

    def _announce_again(self) -> None:
        self.lost_announcements, self._is_listed = True, False
        self.wake()


def _command(sender: str, publication: Publication) -> Inbound:
    """A message that is sent again keeps its packet id, but a retained one has none of its own."""
    _, payload, packet_id, flags = publication
    is_reread = bool(flags & (DUP | RETAIN))
    return Inbound(Stream.CONTROL, sender, payload, is_reread, 0 if flags & RETAIN else packet_id)


def _report(connection: str, cause: str) -> None:
    log.warning("the broker is away; reconnecting", cause=cause, connection=connection)
