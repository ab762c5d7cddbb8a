"""A track's fixes in order, without strays, as stretches that may be filled in."""

from collections.abc import Callable
from datetime import timedelta
from itertools import pairwise
from statistics import median_low

from streamauction.messages.durations import HOUR_MS, MINUTE_MS
from streamauction.messages.moments import format_ms
from streamauction.places.sphere import distance_km, is_on_the_globe
from streamauction.tracks.report import FileReport
from streamauction.tracks.track import Fix

_PAUSE_MS = 30 * MINUTE_MS
_YEAR_MS = 365 * 24 * 60 * MINUTE_MS
_STEP_KM_MAX = 20
_UNTIMED_LEAP_KM = 3
_SPEED_KM_H_MAX = 350
_ERROR_KM = 1
_STRAY_RUN_MAX = 5


def runs_of(fixes: list[Fix], is_a_break: Callable[[Fix, Fix], bool]) -> list[list[Fix]]:
    runs = [fixes[:1]] if fixes else []
    for before, fix in pairwise(fixes):
        if is_a_break(before, fix):
            runs.append([])
        runs[-1].append(fix)
    return runs


def elapsed_ms(one: Fix, other: Fix) -> int | None:
    return None if one.time_ms is None or other.time_ms is None else other.time_ms - one.time_ms


def is_a_pause(one: Fix, other: Fix) -> bool:
    return abs(elapsed_ms(one, other) or 0) > _PAUSE_MS


def in_order(fixes: list[Fix]) -> list[Fix]:
    """By time. A fix with no time stays behind the one before it, as do those with the same."""
    timed = [fix.time_ms for fix in fixes if fix.time_ms is not None] or [0]
    if timed[0] > timed[-1] and all(one >= other for one, other in pairwise(timed)):
        fixes, timed = fixes[::-1], timed[::-1]
    latest_ms = timed[0]
    keyed = [(latest_ms := latest_ms if f.time_ms is None else f.time_ms, f) for f in fixes]
    return [fix for _, fix in sorted(keyed, key=lambda pair: pair[0])]


def without_wrong_times(fixes: list[Fix], report: FileReport) -> list[Fix]:
    """A time is wrong if it is years out, or if the clock jumps to it while the way goes on."""
    timed = [fix for fix in fixes if fix.time_ms is not None]
    if len(runs := runs_of(timed, is_a_pause)) < 2:
        return fixes
    judge, main, wrong = _Judge(timed), max(runs, key=len), set()
    onward = -1 if (elapsed_ms(main[0], main[-1]) or 0) < 0 else 1
    for before, run, after in zip([[], *runs], runs, [*runs[1:], []], strict=False):
        one, other = (before[-1], run[0]) if before else (run[-1], after[0])
        jump_ms = onward * (elapsed_ms(one, other) or 0)
        is_between = bool(before and after)
        is_odd = not is_a_pause(before[-1], after[0]) if is_between else not 0 < jump_ms < _YEAR_MS
        is_slip = len(run) < min(len(main), _STRAY_RUN_MAX + 1) and judge.is_near(one, other)
        if (is_odd and is_slip) or abs(elapsed_ms(main[0], run[0]) or 0) > 15 * _YEAR_MS:
            wrong.update(run)
            for fix in run:
                report.note("wrong times, ignored", fix.line, format_ms(fix.time_ms or 0))
    return [fix._replace(time_ms=None) if fix in wrong else fix for fix in fixes]


def stretches_of(fixes: list[Fix], report: FileReport) -> list[list[Fix]]:
    # A receiver with no position reports 0, 0.
    placed = [fix for fix in fixes if is_on_the_globe(fix.place) and any(fix.place)]
    judge = _Judge(placed)
    kept = _without_strays(placed, judge)
    for fix in sorted(set(fixes).difference(kept), key=lambda fix: fix.line):
        report.note("stray points, dropped", fix.line, f"{fix.place[1]:g}, {fix.place[0]:g}")
    runs = runs_of(kept, lambda one, other: one.part != other.part or judge.is_a_gap(one, other))
    for (*_, one), (other, *_) in pairwise(runs):
        lasted = timedelta(seconds=(elapsed_ms(one, other) or 0) // 1000)
        size = f"{distance_km(one.place, other.place):,.1f} km" + f" in {lasted}" * bool(lasted)
        report.note("gaps, not filled in", other.line, size)
    return runs


class _Judge:
    """Holds a step against the track's usual one, so that a wrong clock alone makes no leap."""

    def __init__(self, fixes: list[Fix]) -> None:
        steps = [distance_km(one.place, other.place) for one, other in pairwise(fixes)]
        self._usual_km = median_low([step for step in steps if step] or [0])
        self._usual_ms = median_low(
            [abs(elapsed_ms(*step) or 0) for step in pairwise(fixes)] or [0]
        )
        # Spreadsheets drop the seconds.
        in_minutes = all((fix.time_ms or 0) % MINUTE_MS == 0 for fix in fixes)
        self._tick_ms = MINUTE_MS if in_minutes else 1000

    def is_near(self, one: Fix, other: Fix) -> bool:
        return distance_km(one.place, other.place) <= min(5 * self._usual_km, _STEP_KM_MAX)

    def is_a_leap(self, one: Fix, other: Fix) -> bool:
        if self.is_near(one, other):
            return False
        length_km = distance_km(one.place, other.place)
        if (took_ms := elapsed_ms(one, other)) is None:
            return length_km > min(_STEP_KM_MAX, max(_UNTIMED_LEAP_KM, 10 * self._usual_km))
        hours = (abs(took_ms) + self._tick_ms) / HOUR_MS
        return length_km > _ERROR_KM + _SPEED_KM_H_MAX * hours

    def is_impossible(self, one: Fix, other: Fix) -> bool:
        is_far = distance_km(one.place, other.place) > 5 * _STEP_KM_MAX
        return self.is_a_leap(one, other) and (is_far or elapsed_ms(one, other) is not None)

    def is_a_gap(self, one: Fix, other: Fix) -> bool:
        """Whether the way from one to the other is unknown."""
        silence_ms = min(_PAUSE_MS, max(10 * MINUTE_MS, 20 * self._usual_ms))
        if (elapsed_ms(one, other) or 0) > silence_ms:
            return True
        return distance_km(one.place, other.place) > _STEP_KM_MAX or self.is_a_leap(one, other)


def _without_strays(fixes: list[Fix], judge: _Judge) -> list[Fix]:
    """A stray is a short run that the track leaps to and back from, or that hangs off an end."""
    runs = runs_of(fixes, judge.is_a_leap)
    kept: list[Fix] = []
    for run, following, later in zip(runs, [*runs[1:], []], [*runs[2:], [], []], strict=False):
        if kept and following:
            is_stray = not judge.is_a_leap(kept[-1], following[0])
            is_stray &= judge.is_a_leap(kept[-1], run[0])
        elif kept:
            is_stray = len(kept) > len(run) and judge.is_impossible(kept[-1], run[0])
        else:
            is_stray = len(following) > len(run) and judge.is_impossible(run[-1], following[0])
            # The run that follows may itself be the stray one.
            is_stray &= not later or judge.is_a_leap(run[-1], later[0])
        # A stuck receiver repeats one wrong place many times.
        if not is_stray or len({fix.place for fix in run}) > _STRAY_RUN_MAX:
            kept += run
    return kept
