"""Pings: they keep a connection open, show that it still carries, and end one that does not."""

import asyncio
from collections import deque
from collections.abc import Callable

KEEPALIVE_S = 20
"""What we ask for in CONNECT. A broker may state another."""
_TICK_S = 0.5
_RESPONSIVE_S = 3.0
_SILENCE_MAX_S = 20.0


class KeepAlive:
    def __init__(self, send_ping: Callable[[], None], give_up: Callable[[str], None]) -> None:
        self.listening = True
        """False while we do not read, when silence says nothing about the broker."""
        self._send_ping = send_ping
        self._give_up = give_up
        self._loop = asyncio.get_running_loop()
        self._unanswered: deque[asyncio.Event] = deque()
        self._heard_at = self._pinged_at = self._loop.time()
        # Counted, not timed, so that a pause of our own process is not blamed on the broker.
        self._silent_ticks = 0
        self._timer: asyncio.TimerHandle | None = None

    @property
    def quiet_s(self) -> float:
        return self._loop.time() - self._heard_at if self.listening else 0.0

    @property
    def responsive(self) -> bool:
        return self.quiet_s < _RESPONSIVE_S

    def start(self, every_s: float) -> None:
        self._timer = self._loop.call_later(_TICK_S, self._tick, every_s)

    def stop(self) -> None:
        if self._timer:
            self._timer.cancel()

    def ping(self) -> asyncio.Event:
        """Set when the broker answers this very ping."""
        self._pinged_at = self._loop.time()
        self._unanswered.append(asyncio.Event())
        self._send_ping()
        return self._unanswered[-1]

    def heard(self, answers: int) -> None:
        self._heard_at, self._silent_ticks = self._loop.time(), 0
        for _ in range(min(answers, len(self._unanswered))):
            self._unanswered.popleft().set()

    def _tick(self, every_s: float) -> None:
        self._silent_ticks += bool(self._unanswered) and self.listening
        if self._silent_ticks * _TICK_S > _SILENCE_MAX_S:
            self._give_up(f"the broker answered no ping for {_SILENCE_MAX_S:g} s")
            return
        if self._loop.time() - self._pinged_at >= every_s:
            self.ping()
        self.start(every_s)
