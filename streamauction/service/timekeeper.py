"""Lets time pass for a shard's campaigns, so that our own downtime costs no user its award."""

import asyncio
from collections.abc import Container, Hashable

from streamauction.service.shard_state import ShardState

# The wall clock may jump, so a far deadline is looked at again this often.
_SLEEP_MAX_S = 5.0
_LISTEN_AGAIN_S = 0.2
_LATE_MS = 2000
"""After an alarm so late, or a batch or a backlog so long, deliveries may be waiting for us."""


class Timekeeper:
    def __init__(self, state: ShardState) -> None:
        self._state = state
        self._shard = state.shard
        self._interruptions = state.shard.interruptions
        self._was_deaf = True
        self._catching_up = True
        self._stalled_until_ms: int | None = None
        """Until the broker is heard after this, its backlog is not known."""
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_ms: int | None = None
        self._batch_began_ms: int | None = None
        self._backlog_began_ms: int | None = None

    def pass_time(self, now_ms: int, behind: Container[Hashable]) -> None:
        """Before each batch. For campaigns that are `behind`, their waiting messages tell it."""
        shard, deadlines = self._shard, self._state.deadlines
        self._batch_began_ms = now_ms
        self._note_outages(now_ms)
        heard_ms = now_ms - shard.quiet_s * 1000
        for machine in deadlines.take_due(now_ms):
            lapse_ms = machine.next_lapse_ms()
            if lapse_ms is not None and lapse_ms <= now_ms and self._catching_up:
                machine.interrupt(now_ms)  # Its delivery may still be on its way to us.
            elif lapse_ms is not None and heard_ms < lapse_ms <= now_ms:
                pass  # The link may have died without a sign.
            elif machine.name not in behind:
                machine.tick(now_ms)
            deadlines.watch(machine)
        if self._stalled_until_ms is not None and heard_ms >= self._stalled_until_ms:
            self._stalled_until_ms = None
        if not shard.backlog:
            self._catching_up = self._was_deaf or self._stalled_until_ms is not None
            self._backlog_began_ms = None
        elif self._backlog_began_ms is None:
            self._backlog_began_ms = now_ms

    def set_alarm(self, now_ms: int) -> None:
        """After each batch."""
        self.stop()
        self._note_stall(self._batch_began_ms, now_ms)
        if (deadline_ms := self._state.deadlines.next_ms) is not None:
            delay_s = (deadline_ms - now_ms) / 1000
            sleep_max_s = _SLEEP_MAX_S if self._stalled_until_ms is None else _LISTEN_AGAIN_S
            delay_s = min(delay_s, sleep_max_s) if delay_s > 0 else _LISTEN_AGAIN_S
            self._alarm = asyncio.get_running_loop().call_later(delay_s, self._shard.wake)
            self._alarm_ms = now_ms + round(delay_s * 1000)

    def stop(self) -> None:
        self._alarm_ms = None
        if self._alarm:
            self._alarm.cancel()

    def _note_stall(self, since_ms: int | None, now_ms: int) -> None:
        if _is_long_past(since_ms, now_ms):
            self._catching_up, self._stalled_until_ms = True, now_ms

    def _note_outages(self, now_ms: int) -> None:
        shard = self._shard
        if not shard.hearing or shard.interruptions != self._interruptions:
            self._was_deaf, self._interruptions = True, shard.interruptions
        self._note_stall(self._alarm_ms, now_ms)
        self._catching_up |= self._was_deaf or _is_long_past(self._backlog_began_ms, now_ms)
        if self._was_deaf and shard.hearing:
            self._was_deaf = False
            for machine in self._state.machines.values():
                if machine.state.totals.open_awards:
                    machine.interrupt(now_ms)


def _is_long_past(moment_ms: int | None, now_ms: int) -> bool:
    return moment_ms is not None and now_ms - moment_ms > _LATE_MS
