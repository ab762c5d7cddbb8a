"""A shard's input: arrivals and commands, in the order in which they came."""

import time
from collections import deque
from contextlib import suppress
from typing import Self

import structlog
from aiokafka import TopicPartition
from aiokafka.protocol.commit import OffsetFetchRequest

from streamauction.brokers.interface import BrokerAwayError, BrokerError, Inbound
from streamauction.brokers.kafka.client.cluster import Cluster, Coordinator, Role, name_of
from streamauction.brokers.kafka.client.failures import check, patiently
from streamauction.brokers.kafka.client.reader import Cursor, ExpiredError, Reader
from streamauction.brokers.kafka.client.writer import Offsets
from streamauction.brokers.kafka.envelope import origin_in, sender_in
from streamauction.brokers.kafka.journal.history import RESTORE_HINT
from streamauction.brokers.kafka.ownership import Share
from streamauction.messages.streams import Stream

# A fetch made before a commit misses the bids that come during it, which then wait for another.
_WORTH_FETCHING_AHEAD = 200

log = structlog.get_logger()


class Inbox:
    def __init__(
        self,
        share: Share,
        reader: Reader,
        committed: dict[TopicPartition, int],
        read_to: dict[TopicPartition, int],
    ) -> None:
        self._group = share.topics.group
        self._reader = reader
        self._arrivals, *self._controls = reader.cursors
        self._committed = committed
        self._reread_to = read_to
        """How far an earlier owner had read the arrivals, or may have read the commands."""
        self._taken = self._finished = self._positions()
        self._unfinished: deque[dict[TopicPartition, int]] = deque()
        self._woken = self._was_deaf = False
        self._overtake_from: int | None = None

    @classmethod
    async def open(
        cls, share: Share, cluster: Cluster, control_count: int, journal_end: int
    ) -> Self:
        topics = share.topics
        logs = [TopicPartition(topics.arrivals, share.partition)] + [
            TopicPartition(topics.control, partition)
            for partition in range(share.partition, control_count, share.partitions)
        ]
        stored = await patiently(lambda: _committed_offsets(cluster, topics.group, logs))
        notes = {source: _numbers_in(note) for source, (_, note) in stored.items()}
        if any(noted_end > journal_end for noted_end, _ in notes.values()):
            raise BrokerError(
                f"state that is needed was deleted: {name_of(topics.journal_log(share.partition))} "
                f"is shorter than the group {topics.group} last saw it; {RESTORE_HINT}"
            )
        cursors = []
        for source in logs:
            start = await cluster.start_of(source)
            position = stored[source][0] if source in stored else start
            cursors.append(Cursor(source, position, await cluster.end_of(source, committed=True)))
            if position < start:
                raise _lost_input(cursors[-1], topics.group)
        if logs[0] not in stored and cursors[0].end > cursors[0].position:
            log.info("no offset is stored; reading the oldest arrivals", partition=share.partition)
        committed = {source: offset for source, (offset, _) in stored.items()}
        read_to = {source: notes.get(source, (0, 0))[1] for source in logs}
        for cursor in cursors[1:]:
            if not stored.get(cursor.log, (0, ""))[1].partition(" ")[0].isdigit():
                read_to[cursor.log] = cursor.end  # Our offset was lost or reset.
        return cls(share, Reader(cluster, cursors), committed, read_to)

    @property
    def backlog(self) -> int:
        return sum(len(c.records) + max(0, c.end - c.position) for c in self._reader.cursors)

    @property
    def hearing(self) -> bool:
        """False from a failed fetch until a good one, and while a partition is silent or held."""
        return not any(cursor.deafness for cursor in self._reader.cursors)

    @property
    def quiet_s(self) -> float:
        return time.monotonic() - self._arrivals.heard_at

    @property
    def interruptions(self) -> int:
        """Each counts as it ends. Until then it shows in `hearing`."""
        return self._reader.recoveries

    @property
    def moved(self) -> bool:
        """Whether there are offsets to commit."""
        return self._finished != self._committed

    def finish(self, unfinished: int) -> None:
        """The next offsets pass all that was received, except by that many of the latest calls."""
        while len(self._unfinished) > unfinished:
            self._finished = self._unfinished.popleft()

    def offsets(self, journal_end: int) -> Offsets:
        """Each notes how long the journal was, by which its loss is noticed.

        One that is held back also notes how far the input has been read.
        """
        self._committed = self._finished
        offsets = {source: (at, str(journal_end)) for source, at in self._finished.items()}
        for log, read_to in self._reread_to.items():
            if log == self._arrivals.log:
                read_to = max(self._taken[log], read_to)
            if read_to > self._finished[log]:
                offsets[log] = self._finished[log], f"{journal_end} {read_to}"
        return offsets

    def wake(self) -> None:
        self._woken = True
        self._reader.changed.set()

    def close(self) -> None:
        self._reader.close()

    async def receive(self, count_max: int) -> list[Inbound]:
        while True:
            messages = self._take(count_max)
            positions = self._positions()
            # Passing a transaction's marker is also worth a commit. An offset left before it
            # would look like lost input once the topic has expired.
            if messages or self._woken or positions != self._taken:
                self._woken, self._taken = False, positions
                self._unfinished.append(positions)
                is_light = 0 < len(messages) < _WORTH_FETCHING_AHEAD
                if not (is_light or any(cursor.records for cursor in self._reader.cursors)):
                    self._reader.fetch_ahead()
                return messages
            self._report_deafness()
            try:
                with suppress(BrokerAwayError):
                    await self._reader.wait()
            except ExpiredError as error:
                raise _lost_input(error.cursor, self._group) from None

    def _report_deafness(self) -> None:
        cause = next(filter(None, (cursor.deafness for cursor in self._reader.cursors)), None)
        if cause and not self._was_deaf:
            log.warning("input cannot be read", partition=self._arrivals.log.partition, cause=cause)
        self._was_deaf = bool(cause)

    def _positions(self) -> dict[TopicPartition, int]:
        cursors = self._reader.cursors
        return {c.log: c.records[0].offset if c.records else c.position for c in cursors}

    def _take(self, count_max: int) -> list[Inbound]:
        """After a pause, a close must not pass the bids before it, nor a bid its opening."""
        arrivals, messages = self._arrivals, list[Inbound]()
        reread_to = self._reread_to[arrivals.log]
        while len(messages) < count_max and not any(map(_is_awaited, self._controls)):
            waiting = [cursor for cursor in self._controls if cursor.records]
            if not waiting:
                count = min(len(arrivals.records), count_max - len(messages))
                return messages + [_next_arrival(arrivals, reread_to) for _ in range(count)]
            control = min(waiting, key=lambda cursor: cursor.records[0].timestamp)
            if self._overtake_from is None:
                # Whatever the clocks say, a command waits only for arrivals that were there first.
                self._overtake_from = arrivals.end
            if not arrivals.records and arrivals.position < self._overtake_from:
                break
            if (
                arrivals.records
                and arrivals.records[0].offset < self._overtake_from
                and arrivals.records[0].timestamp < control.records[0].timestamp
            ):
                messages.append(_next_arrival(arrivals, reread_to))
            else:
                messages.append(_next_command(control, self._reread_to[control.log]))
                self._overtake_from = None
        return messages


def _is_awaited(cursor: Cursor) -> bool:
    return not cursor.records and cursor.position < cursor.end


def _next_arrival(cursor: Cursor, reread_to: int) -> Inbound:
    record = cursor.records.popleft()
    sender, is_reread = sender_in(record.headers), record.offset < reread_to
    return Inbound(Stream.ARRIVALS, sender, record.value or b"", is_reread)


def _next_command(cursor: Cursor, reread_to: int) -> Inbound:
    record = cursor.records.popleft()
    own = (cursor.log.partition, record.offset, max(0, record.timestamp)), False
    place, is_reread = origin_in(record.headers) or own
    is_reread |= record.offset < reread_to
    return Inbound(
        Stream.CONTROL, sender_in(record.headers), record.value or b"", is_reread, place=place
    )


def _numbers_in(note: str) -> tuple[int, int]:
    """Zero for each that it lacks, as after an operator's reset."""
    end, _, read_to = note.partition(" ")
    return int(end) if end.isdigit() else 0, int(read_to) if read_to.isdigit() else 0


def _lost_input(cursor: Cursor, group: str) -> BrokerError:
    return BrokerError(
        f"unread input has expired or was deleted: {name_of(cursor.log)} no longer has offset "
        f"{cursor.position}; to go on without it, reset the group {group} to the earliest offset"
    )


async def _committed_offsets(
    cluster: Cluster, group: str, logs: list[TopicPartition]
) -> dict[TopicPartition, tuple[int, str]]:
    topics = dict.fromkeys(source.topic for source in logs)
    wanted = [(topic, [s.partition for s in logs if s.topic == topic]) for topic in topics]
    action = f"read the offsets of the group {group}"
    answer = await Coordinator(cluster, Role.GROUP, group).ask(
        OffsetFetchRequest(group, wanted), action
    )
    check(answer.error_code, action)
    stored = {}
    for topic, partitions in answer.topics:
        for partition, offset, note, code in partitions:
            check(code, action)
            if offset >= 0:
                stored[TopicPartition(topic, partition)] = offset, note or ""
    return stored
