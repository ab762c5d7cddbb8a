"""The time that the service goes by: the system's, unless that makes a step it cannot believe."""

import sys
import time
from collections.abc import Callable
from datetime import date

import structlog

from streamauction.messages.durations import DAY_MS, HOUR_MS
from streamauction.messages.moments import format_ms, now_ms

STEP_MAX_MS = 60_000
"""A smaller step is taken for an ordinary correction."""
DOUBT_MS = HOUR_MS
"""A machine that was frozen, or that started wrong, needs its step. So one that lasts is taken."""
_SILENCE_MAX_MS = 365 * DAY_MS
# A machine without a battery starts in 1970, or at the date of its firmware.
_EARLIEST_MS = 1_735_689_600_000

log = structlog.get_logger()


def _steady_ms() -> int:
    """It makes no steps, and goes on while the machine sleeps."""
    if sys.platform == "win32":
        return time.monotonic_ns() // 1_000_000
    return time.clock_gettime_ns(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)) // 1_000_000


class Clock:
    def __init__(
        self,
        system_ms: Callable[[], int] = now_ms,
        steady_ms: Callable[[], int] = _steady_ms,
        confirmed_date: date | None = None,
    ) -> None:
        self.unbelieved_ms = 0
        """How far the system's clock is ahead of this one."""
        self._system_ms = system_ms
        self._steady_ms = steady_ms
        self._confirmed_date = confirmed_date
        self._started_ms = self._stepped_ms = steady_ms()
        self._offset_ms = system_ms() - self._started_ms
        self._journal_ms: tuple[int, int] | None = None
        """The earliest and the latest time at which an open campaign was found."""
        self._is_guess = False

    def now_ms(self) -> int:
        steady_ms, system_ms = self._steady_ms(), self._system_ms()
        own_ms = steady_ms + self._offset_ms
        step_ms = system_ms - own_ms
        if abs(step_ms) <= STEP_MAX_MS:
            if self.unbelieved_ms:
                log.info("the clock is right again")
        elif self._believes(system_ms, own_ms, steady_ms):
            log.warning("the clock's step is taken", was=_shown(own_ms), now=_shown(system_ms))
        else:
            return own_ms
        self._offset_ms, self.unbelieved_ms, self._is_guess = system_ms - steady_ms, 0, False
        return system_ms

    @property
    def is_confirmed(self) -> bool:
        """Whether it shows the date that the operator gave, in some time zone."""
        if self._confirmed_date is None:
            return False
        noon_ms = (self._confirmed_date - date(1970, 1, 1)).days * DAY_MS + DAY_MS // 2
        return abs(self.now_ms() - noon_ms) <= DAY_MS + DAY_MS // 12

    def meet_journal(self, times_ms: list[int], closes_ms: int | None) -> None:
        """Takes the open campaigns' times, and the first close that they plan.

        A start at a wrong time can be put right, but a close cannot. So where a year seems to have
        passed, and a campaign would close, the journal's time goes on for a while.
        """
        if not times_ms:
            return
        known = [*times_ms, *(self._journal_ms or ())]
        self._journal_ms = _, latest_ms = min(known), max(known)
        now_ms, steady_ms = self.now_ms(), self._steady_ms()
        if (
            now_ms > latest_ms + _SILENCE_MAX_MS
            and (closes_ms is not None and closes_ms <= now_ms)
            and steady_ms - self._started_ms < DOUBT_MS
            and not self.is_confirmed
        ):
            self._offset_ms, self._is_guess = latest_ms - steady_ms, True

    def _believes(self, system_ms: int, own_ms: int, steady_ms: int) -> bool:
        if self._is_likely(system_ms) and (self._is_guess or not self._is_likely(own_ms)):
            return True
        if abs(system_ms - own_ms - self.unbelieved_ms) > STEP_MAX_MS:
            self.unbelieved_ms, self._stepped_ms = system_ms - own_ms, steady_ms
            log.error(
                "the clock is not believed, and will be in an hour; put it right or, if it is "
                "right, restart with --confirm-date",
                shows=_shown(system_ms),
                going_by=_shown(own_ms),
            )
        return steady_ms - self._stepped_ms >= DOUBT_MS

    def _is_likely(self, time_ms: int) -> bool:
        if self._journal_ms is None:
            return time_ms >= _EARLIEST_MS
        earliest_ms, latest_ms = self._journal_ms
        return (
            max(earliest_ms - STEP_MAX_MS, _EARLIEST_MS) <= time_ms <= latest_ms + _SILENCE_MAX_MS
        )


def _shown(time_ms: int) -> str:
    return format_ms(time_ms - time_ms % 1000)
