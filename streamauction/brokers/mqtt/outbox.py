"""Messages on their way to the broker. An owed one leaves the journal only once it is taken."""

import asyncio
import json
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple
from zlib import crc32

import structlog

from streamauction.backoff import Backoff
from streamauction.brokers.interface import Outbound
from streamauction.brokers.mqtt.link import Confirmations, Link
from streamauction.brokers.mqtt.topics import OPEN, PRESENCE, address_of, topic_of
from streamauction.journal.store import Journal
from streamauction.messages.streams import LATEST_BY_CAMPAIGN, Stream

_WAITING_MAX = 2000
_SWEEP_FIRST_S = 1.0
_SWEEP_MAX_S = 10.0
_TIDY_DELAY_S = 0.5
_HANG_UPS_MAX = 3
_STALL_S = 5.0
_PLAIN = frozenset({PRESENCE, OPEN})
_RETAINED = _PLAIN | LATEST_BY_CAMPAIGN
# Past 1,000 a second, EMQX confirms a retained message and does not keep it.
_RETAINED_PER_S, _RETAINED_AT_ONCE = 800, 100

log = structlog.get_logger()


class OutboxMessage(NamedTuple):
    row: int | None
    """Its id in the journal's outbox table, or None for an answer, which is not stored."""
    stream: str
    address: str
    body: bytes


_CLAIM = OutboxMessage(None, PRESENCE, "", b"")


class Outbox:
    """`store` and `sweep` use the journal, so they are called only between its commits."""

    def __init__(self, journal: Journal, prefix: str, wake: Callable[[], None]) -> None:
        self._journal = journal
        self._prefix = prefix
        self._wake = wake
        self._link: Link | None = None
        self._waiting: deque[OutboxMessage] = deque()
        self._flying: dict[int, OutboxMessage] = {}
        self._in_memory: set[int] = set()
        self._taken: list[int] = []
        ((self.unsent, self._last_row),) = journal.rows(
            "SELECT count(*), coalesce(max(id), 0) FROM outbox"
        )
        # A sweep reads back the rows that are only on disk: after a start, and after refusals.
        self._swept_to: int | None = 0
        self._backoff = Backoff(_SWEEP_FIRST_S, _SWEEP_MAX_S)
        self._sweep_timer: asyncio.TimerHandle | None = None
        self._tidy_timer: asyncio.TimerHandle | None = None
        self.wants_tidying = False
        self._suspect: OutboxMessage | None = None
        self._hang_ups = 0
        self._loop = asyncio.get_running_loop()
        self._moved_at = self._loop.time()
        self._decision_refused = False
        self._last_refused_row = self._last_row
        self._claim: bytes | None = None
        self._claim_waits = False
        self._paced_until = 0.0
        self._pace_timer: asyncio.TimerHandle | None = None
        self._may_list = True

    @property
    def has_room(self) -> bool:
        return len(self._waiting) < _WAITING_MAX

    @property
    def is_sending(self) -> bool:
        return self._link is not None and bool(self._waiting or self._flying)

    @property
    def flowing(self) -> bool:
        """Whether the broker takes what we send."""
        stalled = self._flying and self._loop.time() - self._moved_at > _STALL_S
        return bool(
            self._link and self._link.responsive and not (stalled or self._decision_refused)
        )

    def store(self, owed: Sequence[Outbound]) -> list[OutboxMessage]:
        """Write owed messages in the open transaction, and strike off those that were taken."""
        if self._taken:
            self._strike_off(self._taken)
            self._taken = []
        self.wants_tidying = False
        messages = [
            OutboxMessage(row, str(message.stream), address_of(message), message.body)
            for row, message in enumerate(owed, self._last_row + 1)
        ]
        if announced := {each.address for each in messages if each.stream == Stream.CAMPAIGNS}:
            self._drop_announcements_of(announced)
        if messages:
            self._last_row += len(messages)
            self.unsent += len(messages)
            rows = [(n, to, at, crc32(body), bytearray(body)) for n, to, at, body in messages]
            self._journal.insert("outbox", rows)
        return messages

    def send(self, stored: Sequence[OutboxMessage], answers: Sequence[Outbound] = ()) -> None:
        self._in_memory.update([message.row for message in stored if message.row])
        self._waiting.extend(stored)
        self._waiting.extend(OutboxMessage(None, a.stream, address_of(a), a.body) for a in answers)
        self._pump()

    def send_claim(self, claim: bytes) -> None:
        """Ahead of its step's messages, so that the broker never has one that it does not cover."""
        self._claim = claim
        if not self._claim_waits:  # One that still waits goes out as the latest.
            self._claim_waits = True
            self._waiting.append(_CLAIM)

    def send_list(self, open_campaigns: Iterable[str]) -> None:
        if self._may_list:
            body = json.dumps(sorted(open_campaigns), separators=(",", ":")).encode()
            self.send([OutboxMessage(None, OPEN, "", body)])

    def sweep(self) -> None:
        while self._swept_to is not None and self.has_room:
            query = "SELECT * FROM outbox WHERE id > ? ORDER BY id LIMIT ?"
            rows = list(self._journal.rows(query, self._swept_to, _WAITING_MAX))
            self._swept_to = rows[-1][0] if rows else None
            messages = [
                OutboxMessage(row, stream, address, self._journal.checked(checksum, body))
                for row, stream, address, checksum, body in rows
                if row not in self._in_memory
            ]
            self.send(messages)

    def attach(self, link: Link, claim: bytes | None) -> None:
        self._link = link
        link.on_confirmations = self._confirm
        # The present claim goes first, and an earlier one must not replace it.
        self._waiting = deque(_without_claims(self._waiting))
        self._claim, self._claim_waits = claim, bool(claim)
        if claim:
            self._waiting.appendleft(_CLAIM)
        self._pump()

    def detach(self) -> None:
        link, self._link = self._link, None
        if link is None:
            return
        link.on_confirmations = lambda _: None
        unconfirmed, self._flying = _without_claims(self._flying.values()), {}
        if unconfirmed:
            # Some brokers refuse by hanging up. One such message must not hold back the rest.
            self._hang_ups = self._hang_ups + 1 if unconfirmed[0] is self._suspect else 1
            self._suspect = unconfirmed[0]
            if self._hang_ups >= _HANG_UPS_MAX:
                self._refuse(unconfirmed.pop(0), f"each time it is sent, {link.cause_of_loss}")
        self._waiting.extendleft(reversed(unconfirmed))

    def _pump(self) -> None:
        link, waiting, flying = self._link, self._waiting, self._flying
        had_room = self.has_room
        if not flying:
            self._moved_at = self._loop.time()
        while link and waiting and len(flying) < link.limits.window:
            _, stream, address, body = message = waiting[0]
            if (retain := stream in _RETAINED) and not self._may_retain():
                break
            if waiting.popleft() is _CLAIM:
                body, self._claim_waits = self._claim or b"", False
            topic = topic_of(self._prefix, stream, address)
            flying[link.publish(topic, body, retain, stream not in _PLAIN)] = message
        if self.has_room and not had_room:
            self._wake()

    def _may_retain(self) -> bool:
        """If not, the pump starts again when it may."""
        now = self._loop.time()
        wait_s = self._paced_until - now - _RETAINED_AT_ONCE / _RETAINED_PER_S
        if wait_s <= 0:
            self._paced_until = max(self._paced_until, now) + 1 / _RETAINED_PER_S
        elif self._pace_timer is None:
            self._pace_timer = self._loop.call_later(max(wait_s, 0.001), self._resume)
        return wait_s <= 0

    def _resume(self) -> None:
        self._pace_timer = None
        self._pump()

    def _confirm(self, confirmations: Confirmations) -> None:
        self._moved_at = self._loop.time()
        for packet_id, refusal in confirmations:
            message = self._flying.pop(packet_id, None)
            if message and refusal:
                self._refuse(message, refusal.cause)
            elif message and message.row and message.row in self._in_memory:
                self._decision_refused &= message.stream != Stream.DECISIONS
                self._taken.append(message.row)
                self.unsent -= 1
        if self._taken and self._tidy_timer is None:
            self._tidy_timer = self._loop.call_later(_TIDY_DELAY_S, self._tidy)
        self._pump()

    def _refuse(self, message: OutboxMessage, cause: str) -> None:
        if message.stream == OPEN:
            self._may_list = False
            log.warning(
                "gateways cannot tell whether their list of campaigns is whole; let the "
                "auctioneer write the topic, and restart it",
                topic=topic_of(self._prefix, OPEN, "").decode(),
                cause=cause,
            )
            return
        if message.row:
            self._in_memory.discard(message.row)
            # Only news counts, or one decision that is stuck would speak for all the later ones.
            if message.stream == Stream.DECISIONS and message.row > self._last_refused_row:
                self._decision_refused, self._last_refused_row = True, message.row
        if self._sweep_timer is None:
            log.error(
                "the broker refused a message" + ("; it stays pending" if message.row else ""),
                topic=topic_of(self._prefix, message.stream, message.address).decode(),
                cause=cause,
                pending=self.unsent,
            )
            self._sweep_later()

    def _drop_announcements_of(self, addresses: set[str]) -> None:
        """One that went out late would be retained in place of the newer."""
        query = "SELECT id, address FROM outbox WHERE stream = ?"
        stored = self._journal.rows(query, Stream.CAMPAIGNS.value)
        if outdated := [row for row, address in stored if address in addresses]:
            self._strike_off(outdated)
            self.unsent -= len(outdated)

    def _strike_off(self, rows: list[int]) -> None:
        first, last = min(rows), max(rows)
        is_a_range = len(set(rows)) == last - first + 1
        ranges = [(first, last)] if is_a_range else [(row, row) for row in rows]
        self._journal.write("DELETE FROM outbox WHERE id BETWEEN ? AND ?", ranges)
        self._in_memory.difference_update(rows)

    def _sweep_again(self) -> None:
        self._sweep_timer = None
        if self._swept_to is None:
            self._swept_to = 0
            self._wake()
        else:
            self._sweep_later()

    def _sweep_later(self) -> None:
        self._sweep_timer = self._loop.call_later(self._backoff.next_delay_s(), self._sweep_again)

    def _tidy(self) -> None:
        """With no traffic, no commit would strike off what was taken."""
        self._tidy_timer = None
        self.wants_tidying = bool(self._taken)
        if not self.unsent:
            self._backoff.reset()
        if self._claim:  # Others share the broker's limit, so the last may not have been kept.
            self.send_claim(self._claim)
            self._pump()
        self._wake()


def _without_claims(messages: Iterable[OutboxMessage]) -> list[OutboxMessage]:
    return [message for message in messages if message.stream != PRESENCE]
