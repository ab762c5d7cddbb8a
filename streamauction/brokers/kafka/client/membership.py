"""This instance's place in the consumer group, which shares out the partitions.

Nothing here keeps a campaign safe: fencing does. The group only keeps instances from fencing each
other in turn, so a request that is late or repeated can at worst cause another rebalance.
"""

import asyncio
import re
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import structlog
from aiokafka import TopicPartition, errors
from aiokafka.coordinator.protocol import ConsumerProtocol
from aiokafka.protocol.admin import DescribeGroupsRequest
from aiokafka.protocol.group import (
    HeartbeatRequest,
    JoinGroupRequest,
    LeaveGroupRequest,
    SyncGroupRequest,
)

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.cluster import Cluster, Coordinator, Role
from streamauction.brokers.kafka.client.failures import check, patiently
from streamauction.brokers.kafka.topics import Topics
from streamauction.concurrency import first_to_end
from streamauction.journal.lock import sole_writer
from streamauction.journal.schema import JournalError

OnAssigned = Callable[[set[int] | None], None]
"""Takes our partitions, or None while they are being shared out."""

# A dead instance's partitions wait this long. It is the least that Kafka allows by default.
_SESSION_MS = 6_000
_SESSION_MAX_MS = 45_000
_HEARTBEAT_S = 0.3
_HEARTBEAT_WITHIN_S = 2.0  # It leaves time for a new connection within the session.
_JOIN_WITHIN_S = 8.0
_LEAVE_WITHIN_S = 1.5
_LOOK_AGAIN_S = 0.1
_EXPELLED = errors.UnknownMemberIdError.errno
_JOIN_AGAIN = (
    _EXPELLED,
    errors.IllegalGenerationError.errno,
    errors.MemberIdRequired.errno,
    errors.RebalanceInProgressError.errno,
)

log = structlog.get_logger()


@contextmanager
def instance_name(data: Path) -> Iterator[str]:
    """The same from one run to the next, where the data folder can be had for this one alone.

    The folder holds nothing else, and an instance works without it.
    """
    name = f"streamauction-{secrets.token_hex(8)}"
    with ExitStack() as stack:
        with suppress(JournalError, OSError, UnicodeError):
            stack.enter_context(sole_writer(data))
            file = data / "kafka-instance"
            if file.exists() and re.fullmatch(r"streamauction-\w{16}", stored := file.read_text()):
                name = stored
            else:
                file.write_text(name)
        yield name


class Membership:
    def __init__(self, cluster: Cluster, topics: Topics, name: str, partitions: int) -> None:
        """`name` is also the client id of `cluster`."""
        self._cluster = cluster
        self._topics = topics
        self._group = topics.group
        self._name = name
        self._partitions = partitions
        self._coordinator = Coordinator(cluster, Role.GROUP, topics.group)
        self._member_id = ""
        self._generation: int | None = None
        self._session_ms = _SESSION_MS
        self._stalled_at = -float("inf")

    async def run(self, on_assigned: OnAssigned) -> None:
        """Stay in the group until cancelled."""
        # We hold its data folder, so our former self is dead and need not be waited for.
        for member_id, client_id, *_ in (await patiently(self._describe))[1]:
            if client_id == self._name:
                await self._leave(member_id)
        try:
            await first_to_end(self._stay(on_assigned), self._notice_stalls())
        finally:
            await self._leave(self._member_id)

    async def confirm(self, partition: int) -> None:
        """Wait until the coordinator itself says that the partition is ours.

        An instance that was frozen still believes so, and would fence the rightful owner.
        """
        while True:
            state, members = await patiently(self._describe)
            share = next((member[-1] for member in members if member[0] == self._member_id), b"")
            if state == "Stable" and partition in self._partitions_in(share):
                return
            await asyncio.sleep(_LOOK_AGAIN_S)

    async def _stay(self, on_assigned: OnAssigned) -> None:
        """The shards run on while the coordinator is away, as they do not need it."""
        action, complaint = f"take part in the group {self._group}", ""
        while True:
            try:
                if self._generation is None:
                    on_assigned(None)
                    await self._join(action, on_assigned)
                else:
                    await asyncio.sleep(_HEARTBEAT_S)
                    request = HeartbeatRequest(self._group, self._generation, self._member_id)
                    answer = await self._coordinator.ask(request, action, _HEARTBEAT_WITHIN_S)
                    self._accepted(answer.error_code, action)
                complaint = ""
            except BrokerAwayError as error:
                if not complaint:
                    log.warning("the group's coordinator is away", cause=(complaint := str(error)))
                await asyncio.sleep(_LOOK_AGAIN_S)

    async def _join(self, action: str, on_assigned: OnAssigned) -> None:
        # Kafka lets the offsets of a topic expire unless the group subscribes to it.
        inputs = ConsumerProtocol.METADATA(0, [self._topics.arrivals, self._topics.control], b"")
        group, timeouts = self._group, (self._session_ms, _SESSION_MAX_MS)
        offer = [("range", inputs.encode())]
        joining = JoinGroupRequest(group, *timeouts, self._member_id, None, "consumer", offer)
        joined = await self._coordinator.ask(joining, action, _JOIN_WITHIN_S)
        if joined.error_code == errors.InvalidSessionTimeoutError.errno:
            if self._session_ms == _SESSION_MAX_MS:
                raise BrokerError("the broker's group.min.session.timeout.ms must allow 45 s")
            self._session_ms = _SESSION_MAX_MS
            return
        self._member_id = joined.member_id or self._member_id
        if self._accepted(joined.error_code, action):
            shares = self._shares(sorted(member[0] for member in joined.members))
            syncing = SyncGroupRequest(group, joined.generation_id, self._member_id, None, shares)
            synced = await self._coordinator.ask(syncing, action, _JOIN_WITHIN_S)
            if self._accepted(synced.error_code, action):
                self._generation = joined.generation_id
                on_assigned(self._partitions_in(synced.member_assignment))

    def _accepted(self, code: int, action: str) -> bool:
        if code not in _JOIN_AGAIN:
            check(self._coordinator.heed(code), action)
            return True
        if code == _EXPELLED and self._member_id:
            self._member_id = ""
            if time.monotonic() < self._stalled_at + self._session_ms / 1000:
                # A step that outlasts the session would otherwise be handed round for ever.
                self._session_ms = min(2 * self._session_ms, _SESSION_MAX_MS)
            log.warning("the group took us for dead", next_session_s=self._session_ms // 1000)
        self._generation = None
        return False

    async def _notice_stalls(self) -> None:
        """A longer session slows every failover, so a fault of the network earns none."""
        while True:
            before = time.monotonic()
            await asyncio.sleep(_HEARTBEAT_S)
            if time.monotonic() > before + self._session_ms / 2000:
                self._stalled_at = time.monotonic()

    def _shares(self, members: list[str]) -> list[tuple[str, bytes]]:
        """As Kafka's range assignor deals them. Only the group's leader is told the members."""
        shares, start = [], 0
        for place, member in enumerate(members):
            end = start + len(range(place, self._partitions, len(members)))
            own = [(self._topics.arrivals, list(range(start, end)))]
            shares.append((member, ConsumerProtocol.ASSIGNMENT(0, own, b"").encode()))
            start = end
        return shares

    def _partitions_in(self, share: bytes) -> set[int]:
        logs: list[TopicPartition] = []
        if share:
            logs = ConsumerProtocol.ASSIGNMENT.decode(share).partitions()
        return {source.partition for source in logs if source.topic == self._topics.arrivals}

    async def _leave(self, member_id: str) -> None:
        """If this fails, the member's session runs out."""
        with suppress(BrokerAwayError, TimeoutError):
            async with asyncio.timeout(_LEAVE_WITHIN_S):
                request = LeaveGroupRequest(self._group, member_id)
                await self._coordinator.ask(request, f"leave the group {self._group}")

    async def _describe(self) -> tuple[str, list[Any]]:
        action = f"describe the group {self._group}"
        coordinator = Coordinator(self._cluster, Role.GROUP, self._group)  # Looked up afresh.
        answer = await coordinator.ask(DescribeGroupsRequest([self._group]), action)
        code, _group, state, _type, _protocol, members, *_ = answer.groups[0]
        check(code, action)
        return state, members
