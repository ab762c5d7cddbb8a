"""Lets time pass for a shard's campaigns, so that our own downtime costs no user its award."""

import asyncio
import heapq
from collections.abc import Container, Hashable, Sequence
from math import inf

from streamauction.auction.inputs import Outage, Tick
from streamauction.auction.machine import Machine
from streamauction.brokers.interface import Inbound
from streamauction.service.message_cost import may_be_delivery
from streamauction.service.shard_state import ShardState

# The wall clock may jump, so a far deadline is looked at again this often.
_SLEEP_MAX_S = 5.0
_LISTEN_AGAIN_S = 0.2
_LATE_MS = 2000
"""After an alarm so late, or a batch or a wait for input so long, the awards get more time."""


class Deadlines:
    """Which campaigns have something to do at which time."""

    def __init__(self) -> None:
        self._heap: list[tuple[int, str]] = []
        self._due: dict[str, tuple[int, Machine]] = {}
        """Each campaign's own entry in the heap. Any other is out of date."""

    @property
    def next_ms(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def watch(self, machine: Machine) -> None:
        """A deadline that has moved later is left to come early, when it is looked at again."""
        deadline_ms, known = machine.next_deadline_ms(), self._due.get(machine.name)
        if deadline_ms is not None and (known is None or deadline_ms < known[0]):
            self._due[machine.name] = deadline_ms, machine
            heapq.heappush(self._heap, (deadline_ms, machine.name))

    def take_due(self, now_ms: int) -> list[Machine]:
        """The caller lets time pass for each, and has it watched again."""
        machines = []
        while self._heap and self._heap[0][0] <= now_ms:
            deadline_ms, name = heapq.heappop(self._heap)
            if name in self._due and self._due[name][0] == deadline_ms:
                machines.append(self._due.pop(name)[1])
        return machines


class Timekeeper:
    """An award lapses only once all input that came before its deadline has been handled."""

    def __init__(self, state: ShardState) -> None:
        self._state = state
        self._shard = state.shard
        self.deadlines = Deadlines()
        self._interruptions = state.shard.interruptions
        self._was_deaf = True
        self._catching_up = True
        self._stalled_until_ms: int | None = None
        """Until the broker is heard after this, its backlog is not known."""
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_ms: int | None = None
        self._batch_began_ms: int | None = None
        self._received_to_ms = -inf
        """All that reached the broker until then is in this batch, in a lane, or handled."""

    def before_batch(
        self, now_ms: int, received: Sequence[Inbound], behind: Container[Hashable]
    ) -> None:
        """For campaigns that are `behind`, their waiting messages tell the time."""
        shard = self._shard
        self._batch_began_ms = now_ms
        self._note_outages(now_ms)
        heard_ms = now_ms - shard.quiet_s * 1000
        if not shard.backlog:
            self._received_to_ms = heard_ms
        due = self.deadlines.take_due(now_ms)
        # Then the batch's bids need not be taken at an earlier time than theirs.
        may_lapse_first = due and not any(may_be_delivery(one.payload) for one in received)
        for machine in due:
            if _is_overdue(machine, now_ms) and self._catching_up:
                machine.handle(Outage(), now_ms)  # Its delivery may still be on its way to us.
            elif may_lapse_first:
                self._lapse(machine, behind)
            if _is_overdue(machine, now_ms):
                self._state.time_stands_ms[machine.name] = (machine.next_lapse_ms() or 0) - 1
            elif machine.name not in behind:
                machine.handle(Tick(), now_ms)
            self.deadlines.watch(machine)
        if self._stalled_until_ms is not None and heard_ms >= self._stalled_until_ms:
            self._stalled_until_ms = None
        if not shard.backlog:
            self._catching_up = self._was_deaf or self._stalled_until_ms is not None

    def after_batch(self, now_ms: int, behind: Container[Hashable]) -> None:
        """Before its commit."""
        standing = self._state.time_stands_ms
        waits = self._stalled_until_ms is not None
        for name in standing:
            self._lapse(machine := self._state.machines[name], behind)
            if _is_long_past(machine.next_lapse_ms(), now_ms):
                machine.handle(Outage(), now_ms)
            waits |= _is_overdue(machine, now_ms)
        standing.clear()
        if waits:
            self._shard.sound_out()

    def set_alarm(self, now_ms: int) -> None:
        """After each batch."""
        self.stop()
        self._note_stall(self._batch_began_ms, now_ms)
        if (deadline_ms := self.deadlines.next_ms) is not None:
            delay_s = (deadline_ms - now_ms) / 1000
            sleep_max_s = _SLEEP_MAX_S if self._stalled_until_ms is None else _LISTEN_AGAIN_S
            delay_s = min(delay_s, sleep_max_s) if delay_s > 0 else _LISTEN_AGAIN_S
            self._alarm = asyncio.get_running_loop().call_later(delay_s, self._shard.wake)
            self._alarm_ms = now_ms + round(delay_s * 1000)

    def stop(self) -> None:
        self._alarm_ms = None
        if self._alarm:
            self._alarm.cancel()

    def _lapse(self, machine: Machine, behind: Container[Hashable]) -> None:
        if machine.name not in behind and _is_overdue(machine, self._received_to_ms):
            machine.handle(Tick(), int(self._received_to_ms))

    def _note_stall(self, since_ms: int | None, now_ms: int) -> None:
        if _is_long_past(since_ms, now_ms):
            self._catching_up, self._stalled_until_ms = True, now_ms

    def _note_outages(self, now_ms: int) -> None:
        shard = self._shard
        if not shard.hearing or shard.interruptions != self._interruptions:
            self._was_deaf, self._interruptions = True, shard.interruptions
        self._note_stall(self._alarm_ms, now_ms)
        self._catching_up |= self._was_deaf
        if self._was_deaf and shard.hearing:
            self._was_deaf = False
            for machine in self._state.machines.values():
                if machine.state.totals.open_awards:
                    machine.handle(Outage(), now_ms)


def _is_overdue(machine: Machine, time_ms: float) -> bool:
    return (lapse_ms := machine.next_lapse_ms()) is not None and lapse_ms <= time_ms


def _is_long_past(moment_ms: int | None, now_ms: int) -> bool:
    return moment_ms is not None and now_ms - moment_ms > _LATE_MS
