"""Costly messages take turns, so that one campaign's cannot hold up the others.

What does not fit into a step waits in its campaign's lane, and so does all that follows it for
that campaign. Nothing is acknowledged from a waiting message on, so a crash loses none.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from streamauction.brokers.interface import Inbound
from streamauction.messages.streams import Stream
from streamauction.places.cells import RESOLUTION_MAX
from streamauction.service import message_cost as glance
from streamauction.service.commands import is_large
from streamauction.service.shard_state import ShardState

STEP_COST_MAX = 150_000
_STILL_COMING_BYTES = 256 << 10
_WAITING_MAX = 20_000
_WAITING_BYTES_MAX = 128 << 20

Reading = asyncio.Future[Any]


class Turn(NamedTuple):
    time_ms: int
    """When they came. Our own delay makes no bid or delivery late."""
    messages: Sequence[Inbound]


class _Waiting(NamedTuple):
    inbound: Inbound
    time_ms: int
    step: int
    reading: Reading | None = None
    """Of a large command. It is acknowledged meanwhile: with no result, its sender asks again."""


class Turns:
    def __init__(self, state: ShardState, read_ahead: Callable[[Inbound], Reading | None]) -> None:
        self.lanes: dict[Hashable, deque[_Waiting]] = {}
        """By campaign. The one that has waited longest for a turn is first."""
        self._machines = state.machines
        self._owns = state.shard.owns
        self._read_ahead = read_ahead
        self._step = 0
        self._count = self._bytes = 0
        self._cost_left = 0
        self._lanes_are_next = False

    @property
    def is_full(self) -> bool:
        return self._count >= _WAITING_MAX or self._bytes >= _WAITING_BYTES_MAX

    @property
    def has_work(self) -> bool:
        return any(_is_ready(lane[0]) for lane in self.lanes.values())

    @property
    def unfinished_steps(self) -> int:
        """How many of the latest steps brought input that may not be acknowledged yet."""
        firsts = (next((w for w in lane if not w.reading), None) for lane in self.lanes.values())
        return max((self._step - first.step + 1 for first in firsts if first), default=0)

    def take(self, received: Sequence[Inbound], now_ms: int) -> list[Turn]:
        """What this step is to handle. New messages and the lanes go first by turns."""
        self._step += 1
        self._cost_left = STEP_COST_MAX
        if not self.lanes and glance.are_plain([inbound.payload for inbound in received]):
            return [Turn(now_ms, received)]
        bytes_before = self._bytes
        fresh = [inbound for inbound in received if self._passes(inbound, now_ms)]
        # Others' messages may lie behind a bulky burst, so that is first read to its end.
        is_bulky = self._bytes - bytes_before > _STILL_COMING_BYTES
        if is_bulky or (fresh and self.lanes and not self._lanes_are_next):
            self._lanes_are_next = True
            return [Turn(now_ms, fresh)]
        self._lanes_are_next, self._cost_left = False, STEP_COST_MAX
        return [Turn(now_ms, fresh), *self._from_lanes(now_ms)]

    def _passes(self, inbound: Inbound, now_ms: int) -> bool:
        """If not, it is put in a lane."""
        waiting = _Waiting(inbound, now_ms, self._step)
        name: Hashable
        if inbound.stream is Stream.ARRIVALS:
            name = glance.campaign_in(inbound.payload)
            if name is not None and name not in self._machines and not self._owns(name):
                return True
            if name not in self.lanes and self._fits(inbound, name):
                return True
        elif inbound.stream is Stream.CONTROL:
            name, opens = glance.target_in(inbound.payload)
            if is_large(inbound):
                if (reading := self._read_ahead(inbound)) is None:
                    return False
                waiting = waiting._replace(reading=reading)
                if name is None or (opens and name in self._machines):
                    name = reading  # It changes nothing, so nothing need wait for it.
            elif name is None or name not in self.lanes:
                return True
        else:
            return True
        self.lanes.setdefault(name, deque()).append(waiting)
        self._count += 1
        self._bytes += len(inbound.payload)
        return False

    def _fits(self, inbound: Inbound, name: str | None) -> bool:
        cost = 0 if glance.are_plain([inbound.payload]) else self._cost_of(inbound, name)
        if fits := cost < self._cost_left:
            self._cost_left -= cost
        return fits

    def _from_lanes(self, now_ms: int) -> list[Turn]:
        turns: list[Turn] = []
        ready = deque(name for name, lane in self.lanes.items() if _is_ready(lane[0]))
        taken: list[Inbound] = []
        while ready and self._cost_left > 0:
            name = ready.popleft()
            lane = self.lanes.pop(name)
            inbound, time_ms, _, reading = lane.popleft()
            self._count -= 1
            self._bytes -= len(inbound.payload)
            self._cost_left -= self._cost_of(inbound, name)
            time_ms = now_ms if reading else time_ms
            if not turns or turns[-1].time_ms != time_ms:
                turns.append(Turn(time_ms, taken := []))
            taken.append(inbound)
            if lane:
                self.lanes[name] = lane
                if _is_ready(lane[0]):
                    ready.append(name)
        return turns

    def _cost_of(self, inbound: Inbound, name: Hashable) -> int:
        machine = self._machines.get(name) if isinstance(name, str) else None
        # One that is not open yet may be by its turn, and with the smallest cells.
        resolution = machine.state.outline.resolution if machine else RESOLUTION_MAX
        return glance.cost_of(inbound.payload, resolution, STEP_COST_MAX)


def _is_ready(waiting: _Waiting) -> bool:
    return waiting.reading is None or waiting.reading.done()
