"""Checks that catch broken sensors and lazy fakes. None of them proves where a person was.

No reading is compared with other people's values: honest phones differ too much, and paying for
agreement would reward those who copy.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from enum import StrEnum
from hashlib import blake2b
from itertools import groupby
from math import inf
from operator import attrgetter
from struct import Struct
from typing import NamedTuple

from streamauction.messages.durations import HOUR_MS
from streamauction.places.sphere import distance_km

CONTEXT = 40
"""How many stored readings from before a batch `judge` should be given."""

_CLOCK_SKEW_MS = 120_000
_ACCURACY_MAX_M = 150
# From one fix to the next, the noise of GPS alone makes one honest trip in eight look too fast.
SPEED_SPAN_MS = 30_000
_STUCK_AFTER = 20
_COARSE_AFTER = 5
_FINGERPRINT_READINGS = 6
_FINGERPRINTS_COMPARED = 6
_NO_FINGERPRINT = 1 << 63
_POINT = Struct("<iid")  # Fingerprints are stored, so these bytes may not change.
_time, _value = attrgetter("time_ms"), attrgetter("value")
_place, _place_and_value = attrgetter("lat", "lon"), attrgetter("lat", "lon", "value")


class Reading(NamedTuple):
    time_ms: int
    lat: float
    lon: float
    value: float | None = None
    accuracy: float | None = None
    mock: bool = False


class Refusal(StrEnum):
    """The values are stored, and are the keys of `refused` in a reply."""

    UNREADABLE = "unreadable"
    OUTSIDE = "outside"
    TOO_OLD = "too_old"
    IN_THE_FUTURE = "in_the_future"
    MOCK_POSITION = "mock_position"
    INACCURATE = "inaccurate"
    NO_VALUE = "no_value"
    OUT_OF_RANGE = "out_of_range"
    TOO_FAST = "too_fast"
    CONSTANT = "constant"
    REPEATED_TRIP = "repeated_trip"


REASONS = {
    Refusal.UNREADABLE: "The app sent no usable time or position.",
    Refusal.OUTSIDE: "You were outside the area that is being measured.",
    Refusal.TOO_OLD: "The readings arrived too long after they were taken.",
    Refusal.IN_THE_FUTURE: "Your phone's clock is ahead. Let it set the time automatically.",
    Refusal.MOCK_POSITION: "Your phone says that an app made up its position.",
    Refusal.INACCURATE: "Your phone did not know where it was well enough. Try under open sky.",
    Refusal.NO_VALUE: "A position arrived with no measurement. Is the sensor switched on?",
    Refusal.OUT_OF_RANGE: "The measurement was outside what is possible. Is the sensor covered?",
    Refusal.TOO_FAST: "Your position jumped, or you moved faster than this campaign allows.",
    Refusal.CONSTANT: "The measurement never changed, so the sensor seems to be stuck.",
    Refusal.REPEATED_TRIP: "The same readings have been sent before, as another trip.",
}


class Rules(NamedTuple):
    needs_value: bool
    low: float = -inf
    high: float = inf
    top_speed_kmh: float = inf


class Verdicts(NamedTuple):
    refusals: list[Refusal | None]
    """One for each new reading, in their order."""
    overturned: dict[int, Refusal]
    """Stored readings that had passed and are now seen to be false, by their time."""
    fingerprints: dict[int, int]
    """To be stored for everybody, each with its mark. One that is stored keeps its first mark."""


MarksOf = Callable[[Collection[int]], Mapping[int, int]]


def judge(
    new: Sequence[Reading],
    stored: Sequence[tuple[Reading, Refusal | None]],
    rules: Rules,
    *,
    user: str,
    now_ms: int,
    marks_of: MarksOf,
) -> Verdicts:
    """Judges one person's new readings in one campaign. No two readings may share a time.

    `stored` holds that person's readings around the new ones, refused or not: `CONTEXT` before the
    first, those in between, and the nearest good one on either side. `marks_of` looks up
    fingerprints that earlier verdicts gave.
    """
    verdicts = {reading.time_ms: refusal for reading, refusal in stored}
    verdicts |= {reading.time_ms: _on_its_own(reading, rules, now_ms) for reading in new}
    new_times = {reading.time_ms for reading in new}
    trail = sorted([*(reading for reading, _ in stored), *new], key=_time)
    trail = [each for each in trail if verdicts[each.time_ms] not in _NOT_ON_THE_TRAIL]

    _refuse_jumps(trail, new_times, verdicts, rules.top_speed_kmh)
    copied, fingerprints = _copied(trail, new_times, user, rules.needs_value, marks_of)
    stuck = list(_stuck(trail, new_times, verdicts)) if rules.needs_value else []
    for refusal, readings in ((Refusal.CONSTANT, stuck), (Refusal.REPEATED_TRIP, copied)):
        for reading in readings:
            verdicts[reading.time_ms] = verdicts[reading.time_ms] or refusal

    overturned = {
        reading.time_ms: now
        for reading, before in stored
        if before is None and (now := verdicts[reading.time_ms])
    }
    return Verdicts([verdicts[reading.time_ms] for reading in new], overturned, fingerprints)


# Their time or place is not to be trusted, so they say nothing about the readings beside them.
_NOT_ON_THE_TRAIL = {Refusal.IN_THE_FUTURE, Refusal.MOCK_POSITION, Refusal.INACCURATE}


def _on_its_own(reading: Reading, rules: Rules, now_ms: int) -> Refusal | None:
    if reading.time_ms > now_ms + _CLOCK_SKEW_MS:
        return Refusal.IN_THE_FUTURE
    if reading.mock:
        return Refusal.MOCK_POSITION
    if reading.accuracy is not None and not 0 <= reading.accuracy <= _ACCURACY_MAX_M:
        return Refusal.INACCURATE
    if reading.value is None:
        return Refusal.NO_VALUE if rules.needs_value else None
    return None if rules.low <= reading.value <= rules.high else Refusal.OUT_OF_RANGE


def _refuse_jumps(
    trail: list[Reading], new_times: set[int], verdicts: dict[int, Refusal | None], top_kmh: float
) -> None:
    """A reading must be within reach of the last good one, so a jump gains no time.

    It must also be within reach of the one half a minute before, which catches a steady speed, and
    of the next stored one, as batches can come in any order.
    """

    def out_of_reach(one: Reading, other: Reading) -> bool:
        hours = max(abs(one.time_ms - other.time_ms), SPEED_SPAN_MS) / HOUR_MS
        return distance_km((one.lon, one.lat), (other.lon, other.lat)) > top_kmh * hours

    ahead = deque(r for r in trail if r.time_ms not in new_times and verdicts[r.time_ms] is None)
    last_good, behind = None, 0
    for reading in trail:
        time_ms = reading.time_ms
        if time_ms in new_times and verdicts[time_ms] is None:
            while trail[behind].time_ms < time_ms and (
                trail[behind + 1].time_ms <= time_ms - SPEED_SPAN_MS
            ):
                behind += 1
            while ahead and ahead[0].time_ms < time_ms:
                ahead.popleft()
            others = (last_good, trail[behind], ahead[0] if ahead else None)
            if any(other and out_of_reach(reading, other) for other in others):
                verdicts[time_ms] = Refusal.TOO_FAST
        if verdicts[time_ms] is None:
            last_good = reading


def _stuck(
    trail: list[Reading], new_times: set[int], verdicts: dict[int, Refusal | None]
) -> Iterator[Reading]:
    """Long runs of one value. A coarse sensor, which shows itself by shorter runs, gets longer."""
    repeats = len(trail) - len(set(map(_value, trail)))
    if repeats < _STUCK_AFTER - 1 and Refusal.CONSTANT not in verdicts.values():
        return
    limit = _STUCK_AFTER
    for _, same in groupby((r for r in trail if r.value is not None), _value):
        run = list(same)
        is_stuck = verdicts[run[0].time_ms] is Refusal.CONSTANT or (
            len(run) >= limit and any(reading.time_ms in new_times for reading in run)
        )
        if is_stuck:
            yield from run
        is_coarse = len(run) >= _COARSE_AFTER and not is_stuck
        limit = CONTEXT - _COARSE_AFTER if is_coarse else _STUCK_AFTER


def _copied(
    trail: list[Reading], new_times: set[int], user: str, with_values: bool, marks_of: MarksOf
) -> tuple[list[Reading], dict[int, int]]:
    """The readings in stretches that were seen before, and the fingerprints of the other stretches.

    Every six steps in a row have a fingerprint, and of six neighbours only the lowest is kept
    (winnowing). So any copy of eleven steps is found, however it is cut into requests. A mark tells
    a copy from the original being looked at again.
    """
    contents = groupby(trail, _place_and_value if with_values else _place)
    steps = [list(same) for _, same in contents]
    span = _FINGERPRINT_READINGS + _FINGERPRINTS_COMPARED - 1
    first_new = next((i for i, step in enumerate(steps) if step[-1].time_ms in new_times), None)
    if first_new is None:
        return [], {}
    steps = steps[max(0, first_new - span + 1) :]
    points = [
        _POINT.pack(round(r.lat * 1e6), round(r.lon * 1e6), (with_values and r.value) or 0)
        for r, *_ in steps
    ]
    starts = range(len(points) - _FINGERPRINT_READINGS + 1)
    prints = [(_fingerprint(points[i : i + _FINGERPRINT_READINGS]), i) for i in starts]
    lowest = [min(prints[i : i + _FINGERPRINTS_COMPARED]) for i in range(len(points) - span + 1)]
    marks = {
        (fingerprint, i): _digest(f"{user} {steps[i + 1][0].time_ms}".encode())
        for fingerprint, i in dict.fromkeys(lowest)
        if fingerprint != _NO_FINGERPRINT
    }
    known = marks_of({fingerprint for fingerprint, _ in marks}) if marks else {}
    fresh: dict[int, int] = {}
    copied: set[int] = set()
    for start, (fingerprint, i) in enumerate(lowest):
        if (mark := marks.get((fingerprint, i))) is None:
            continue
        first_mark = (
            known[fingerprint] if fingerprint in known else fresh.setdefault(fingerprint, mark)
        )
        if first_mark != mark:
            copied.update(range(start, start + span))
    return [reading for i in copied for reading in steps[i]], fresh


def _fingerprint(points: list[bytes]) -> int:
    """There is none for what honest sensors repeat: a flicker, or a steady rise in one place."""
    if len(set(points)) < len(points):
        return _NO_FINGERPRINT
    if points[0][:8] == points[-1][:8]:
        unpacked = list(map(_POINT.unpack, points))
        if sorted(unpacked) in (unpacked, unpacked[::-1]):
            return _NO_FINGERPRINT
    return _digest(b"".join(points))


def _digest(content: bytes) -> int:
    return int.from_bytes(blake2b(content, digest_size=8).digest()) >> 1
