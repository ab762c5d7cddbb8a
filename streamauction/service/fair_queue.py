"""Costly messages take turns, so that one campaign's cannot hold up the others.

What does not fit into a step waits in its campaign's lane, and so does all that follows it for
that campaign. Nothing is acknowledged from a waiting message on, so a crash loses none.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from streamauction.brokers.interface import Inbound, Shard
from streamauction.messages.streams import Stream
from streamauction.places.cells import RESOLUTION_MAX
from streamauction.service import message_cost
from streamauction.service.commands import is_large
from streamauction.service.shard_state import ShardState

STEP_COST_MAX = 150_000
_STILL_COMING_BYTES = 256 << 10
_WAITING_MAX = 20_000
_WAITING_BYTES_MAX = 128 << 20

_QUOTE_ALLOWANCE = 200_000
_QUOTE_COST_MIN, _QUOTE_COST_MAX = 200, 4000
_QUOTES_BEYOND_MAX, _ASKERS_MAX = 10, 20
_QUOTE_LANE_MAX = 200
_FRESH_S = 0.05
_LULL_MS = 50
_QUOTE_PATIENCE_MS = 2000
_SURPLUS_COST_MAX = 20_000
_SURPLUS_MAX = 200_000
_SURPLUS_BYTES_MAX = 64 << 20
_SHED_AT_ONCE = 1000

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


class SurplusQuotes:
    """Quotes get only so much work until the input has been read to its end.

    The others are acknowledged, as a quote binds nobody, and wait here for a lull. Even refusing
    them at once would take several times as long as reading on to the bids behind them.
    """

    def __init__(self, shard: Shard) -> None:
        self.waiting: deque[tuple[int, Inbound]] = deque()
        self._shard = shard
        self._bytes = 0
        self._heard_ms, self._is_caught_up = 0.0, False
        self._allowance = _QUOTE_ALLOWANCE
        self._beyond: dict[tuple[str, str | None], int] = {}
        """By gateway and campaign, the few that pass beyond it, so that a flood hurts no other."""

    def admits(self, gateway: str, campaign: str | None) -> bool:
        if self._allowance > 0:
            return True
        count = self._beyond.get((gateway, campaign), 0)
        if count >= _QUOTES_BEYOND_MAX or (not count and len(self._beyond) >= _ASKERS_MAX):
            return False
        self._beyond[gateway, campaign] = count + 1
        return True

    def count(self, cost: int) -> None:
        """A few large ones are left to take their turns in the lanes."""
        self._allowance -= min(max(cost, _QUOTE_COST_MIN), _QUOTE_COST_MAX)

    def begin_step(self, now_ms: int) -> None:
        shard = self._shard
        heard_ms = now_ms - shard.quiet_s * 1000
        # Word from a distant broker is never fresh, but it can be new.
        is_news = shard.quiet_s < _FRESH_S or heard_ms > self._heard_ms + _FRESH_S * 1000
        self._heard_ms, self._is_caught_up = heard_ms, is_news and not shard.backlog
        if self._is_caught_up and not self.waiting:
            self._allowance = _QUOTE_ALLOWANCE
            self._beyond.clear()
        elif self.waiting or self._allowance < _QUOTE_ALLOWANCE // 2:
            shard.sound_out()

    def set_aside(self, quote: Inbound, now_ms: int) -> None:
        self.waiting.append((now_ms, quote))
        self._bytes += len(quote.payload)

    def is_lull(self, now_ms: int) -> bool:
        """Whether some wait, and no other input seems to."""
        waiting, shard = self.waiting, self._shard
        if not waiting or shard.backlog:
            return False
        return self._is_caught_up or now_ms - waiting[-1][0] >= _LULL_MS

    def pop(self) -> Inbound:
        _, quote = self.waiting.popleft()
        self._bytes -= len(quote.payload)
        return quote

    def to_shed(self, now_ms: int) -> list[Inbound]:
        waiting, shed = self.waiting, []
        while len(waiting) > _SURPLUS_MAX or self._bytes > _SURPLUS_BYTES_MAX:
            shed.append(self.pop())
        # While input waits, these only trickle.
        count_max = _SHED_AT_ONCE if self.is_lull(now_ms) else 1
        while waiting and len(shed) < count_max and now_ms - waiting[0][0] > _QUOTE_PATIENCE_MS:
            shed.append(self.pop())
        return shed


class FairQueue:
    def __init__(self, state: ShardState, read_ahead: Callable[[Inbound], Reading | None]) -> None:
        self.lanes: dict[Hashable, deque[_Waiting]] = {}
        """By campaign. The one that has waited longest for a turn is first."""
        self.quotes = SurplusQuotes(state.shard)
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
        self.quotes.begin_step(now_ms)
        if not self.lanes and message_cost.are_plain([inbound.payload for inbound in received]):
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

    def take_surplus(self, now_ms: int) -> list[Inbound]:
        """Quotes that were set aside, and that there is now time to answer."""
        taken, cost_left = [], _SURPLUS_COST_MAX
        while cost_left > 0 and not self.lanes and self.quotes.is_lull(now_ms):
            taken.append(quote := self.quotes.pop())
            name, _ = message_cost.campaign_in(quote.payload)
            cost_left -= max(self._cost_of(quote, name), _QUOTE_COST_MIN)
        return taken

    def _passes(self, inbound: Inbound, now_ms: int) -> bool:
        """If not, it is put in a lane, or set aside."""
        name: Hashable
        reading = None
        if inbound.stream is Stream.ARRIVALS:
            name, is_quote = message_cost.campaign_in(inbound.payload)
            if name is not None and name not in self._machines and not self._owns(name):
                return True
            if is_quote and (
                len(self.lanes.get(name, ())) >= _QUOTE_LANE_MAX
                or not self.quotes.admits(inbound.sender, name)
            ):
                self.quotes.set_aside(inbound, now_ms)
                return False
            is_cheap = not is_quote and message_cost.are_plain([inbound.payload])
            cost = 0 if is_cheap else self._cost_of(inbound, name)
            if is_quote:
                self.quotes.count(cost)
            if name not in self.lanes and cost < self._cost_left:
                self._cost_left -= cost
                return True
        elif inbound.stream is Stream.CONTROL:
            name, opens = message_cost.target_in(inbound.payload)
            if is_large(inbound):
                if (reading := self._read_ahead(inbound)) is None:
                    return False
                if name is None or (opens and name in self._machines):
                    name = reading  # It changes nothing, so nothing need wait for it.
            elif name is None or name not in self.lanes:
                return True
        else:
            return True
        self.lanes.setdefault(name, deque()).append(_Waiting(inbound, now_ms, self._step, reading))
        self._count += 1
        self._bytes += len(inbound.payload)
        return False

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
        resolution = machine.state.settings.resolution if machine else RESOLUTION_MAX
        return message_cost.cost_of(inbound.payload, resolution, STEP_COST_MAX)


def _is_ready(waiting: _Waiting) -> bool:
    return waiting.reading is None or waiting.reading.done()
