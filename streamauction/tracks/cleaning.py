"""A track's fixes in order, without strays, as stretches that may be filled in."""

from itertools import pairwise
from statistics import median_low

from streamauction.places.sphere import Place, distance_km, is_on_the_globe
from streamauction.tracks.report import FileReport
from streamauction.tracks.track import Fix

_GAP_KM_MAX = 100
_SPEED_KM_H_MAX = 350
_ERROR_KM = 1
# A leap is also far longer than the track's usual step, so a wrong clock alone makes none.
_LEAP_STEPS = 5
_UNTIMED_LEAP_KM = 3
_STRAY_RUN_MAX = 5


def stretches_of(fixes: list[Fix], report: FileReport) -> list[list[Place]]:
    placed = []
    for fix in _in_order(fixes):
        # A receiver with no position reports 0, 0.
        if is_on_the_globe(fix.place) and any(fix.place):
            placed.append(fix)
        else:
            _note_stray(fix, report)
    judge = _Judge(placed)
    stretches: list[list[Place]] = []
    before = None
    for fix in _without_strays(placed, judge, report):
        if before is None or before.part != fix.part:
            stretches.append([])
        elif judge.is_impossible(before, fix):
            length = f"{distance_km(before.place, fix.place):,.1f} km"
            report.note("leaps too far or too fast to fill in", fix.line, length)
            stretches.append([])
        stretches[-1].append(fix.place)
        before = fix
    return stretches


class _Judge:
    def __init__(self, fixes: list[Fix]) -> None:
        steps = [distance_km(one.place, other.place) for one, other in pairwise(fixes)]
        self._leap_km = _LEAP_STEPS * median_low([step for step in steps if step] or [0])
        # Spreadsheets drop the seconds.
        in_minutes = all((fix.time_ms or 0) % 60_000 == 0 for fix in fixes)
        self._tick_ms = 60_000 if in_minutes else 1000

    def is_impossible(self, one: Fix, other: Fix) -> bool:
        length_km = distance_km(one.place, other.place)
        if length_km <= self._leap_km or one.time_ms is None or other.time_ms is None:
            return length_km > _GAP_KM_MAX
        hours = (abs(other.time_ms - one.time_ms) + self._tick_ms) / 3_600_000
        return length_km > min(_GAP_KM_MAX, _ERROR_KM + _SPEED_KM_H_MAX * hours)

    def is_suspect(self, one: Fix, other: Fix) -> bool:
        """With no times, a long step may be a straight road, unless it leads straight back."""
        if one.time_ms is not None and other.time_ms is not None:
            return self.is_impossible(one, other)
        limit_km = min(_GAP_KM_MAX, max(_UNTIMED_LEAP_KM, 2 * self._leap_km))
        return distance_km(one.place, other.place) > limit_km


def _in_order(fixes: list[Fix]) -> list[Fix]:
    """By time. A fix with no time stays behind the one before it, as do those with the same."""
    timed = [fix.time_ms for fix in fixes if fix.time_ms is not None]
    if not timed:
        return fixes
    if timed[0] > timed[-1] and all(one >= other for one, other in pairwise(timed)):
        fixes, timed = fixes[::-1], timed[::-1]
    latest_ms = timed[0]
    keyed = [(latest_ms := latest_ms if f.time_ms is None else f.time_ms, f) for f in fixes]
    return [fix for _, fix in sorted(keyed, key=lambda pair: pair[0])]


def _without_strays(fixes: list[Fix], judge: _Judge, report: FileReport) -> list[Fix]:
    """A stray is a short run that the track leaps to and back from, or that hangs off an end."""
    runs = [fixes[:1]] if fixes else []
    for before, fix in pairwise(fixes):
        if judge.is_suspect(before, fix):
            runs.append([])
        runs[-1].append(fix)
    kept: list[Fix] = []
    for number, run in enumerate(runs):
        following = runs[number + 1] if number + 1 < len(runs) else []
        if kept and following:
            is_stray = judge.is_suspect(kept[-1], run[0]) and not judge.is_suspect(
                kept[-1], following[0]
            )
        elif kept:
            is_stray = len(kept) > len(run) and judge.is_impossible(kept[-1], run[0])
        else:
            is_stray = len(following) > len(run) and judge.is_impossible(run[-1], following[0])
            # The run that follows may itself be the stray one.
            is_stray &= number + 2 >= len(runs) or judge.is_suspect(run[-1], runs[number + 2][0])
        # A stuck receiver repeats one wrong place many times.
        if is_stray and len({fix.place for fix in run}) <= _STRAY_RUN_MAX:
            for fix in run:
                _note_stray(fix, report)
        else:
            kept += run
    return kept


def _note_stray(fix: Fix, report: FileReport) -> None:
    report.note("stray points, dropped", fix.line, f"{fix.place[1]:g}, {fix.place[0]:g}")
