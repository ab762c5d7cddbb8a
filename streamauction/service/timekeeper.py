"""Lets time pass for a shard's campaigns, so that our own downtime costs no user its award."""

import asyncio
from collections.abc import Container, Hashable

from streamauction.service.shard_state import ShardState

# The wall clock may jump, so a far deadline is looked at again this often.
_SLEEP_MAX_S = 5.0
_STALL_MS = 15_000
"""With a deadline ahead, a longer silence means that the process or its machine was stopped."""


class Timekeeper:
    def __init__(self, state: ShardState) -> None:
        self._state = state
        self._shard = state.shard
        self._interruptions = state.shard.interruptions
        self._was_deaf = True
        self._catching_up = True
        self._alarm: asyncio.TimerHandle | None = None
        self._looked_at_ms: int | None = None

    def pass_time(self, now_ms: int, behind: Container[Hashable]) -> None:
        """Before each batch. For campaigns that are `behind`, their waiting messages tell it."""
        shard, deadlines = self._shard, self._state.deadlines
        has_stalled = self._looked_at_ms is not None and now_ms - self._looked_at_ms > _STALL_MS
        self._looked_at_ms = now_ms
        if has_stalled or not shard.hearing or shard.interruptions != self._interruptions:
            self._was_deaf = self._catching_up = True
            self._interruptions = shard.interruptions
        if self._was_deaf and shard.hearing:
            self._was_deaf = False
            for machine in self._state.machines.values():
                if machine.state.totals.open_awards:
                    machine.interrupt(now_ms)
        for machine in deadlines.take_due(now_ms):
            lapse_ms = machine.next_lapse_ms()
            if self._catching_up and lapse_ms is not None and lapse_ms <= now_ms:
                machine.interrupt(now_ms)  # Its delivery may still be on its way to us.
            elif machine.name not in behind:
                machine.tick(now_ms)
            deadlines.watch(machine)
        if not self._was_deaf and not shard.backlog:
            self._catching_up = False

    def set_alarm(self, now_ms: int) -> None:
        """After each batch."""
        self.stop()
        if (deadline_ms := self._state.deadlines.next_ms) is not None:
            delay_s = min((deadline_ms - now_ms) / 1000, _SLEEP_MAX_S)
            self._alarm = asyncio.get_running_loop().call_later(delay_s, self._shard.wake)
        else:
            self._looked_at_ms = None

    def stop(self) -> None:
        if self._alarm:
            self._alarm.cancel()
