"""`python -m benchmarks.phones.checks FILE LOW HIGH` tries the checks on real readings.

The file is a gzipped table with the columns `device`, `time`, `lat`, `lon` and `value`. Fakes are
planted on its real trips.
"""

import csv
import gzip
import sys
from collections import Counter, defaultdict
from datetime import datetime
from pathlib import Path
from random import Random

from streamauction.gateway.readings.checks import CONTEXT, Reading, Refusal, Rules, judge

_TRIP_READINGS_MIN, _TRIP_GAP_MS, _TRIP_MS_MAX = 20, 300_000, 1_800_000
_DAY_MS = 86_400_000
_DEGREES_IN_5_KM = 5 / 111.2


class Desk:
    """Keeps what a gateway would keep between requests."""

    def __init__(self, rules, batch=60, now_ms=2**60):
        self.rules, self.batch, self.now_ms = rules, batch, now_ms
        self.marks = {}
        self.stored = defaultdict(dict)

    def send(self, user, readings):
        """The fate of each reading, once all have been sent."""
        stored = self.stored[user]
        for start in range(0, len(readings), self.batch):
            new = readings[start : start + self.batch]
            verdicts = judge(
                new,
                self._around(stored, new[0].time_ms, new[-1].time_ms),
                self.rules,
                user=user,
                now_ms=self.now_ms,
                marks_of=lambda asked: {
                    each: self.marks[each] for each in asked & self.marks.keys()
                },
            )
            self.marks |= verdicts.fingerprints
            for time_ms, refusal in verdicts.overturned.items():
                stored[time_ms] = stored[time_ms][0], refusal
            stored |= {pair[0].time_ms: pair for pair in zip(new, verdicts.refusals, strict=True)}
        return [stored[reading.time_ms][1] for reading in readings]

    @staticmethod
    def _around(stored, first_ms, last_ms):
        times = sorted(stored)
        before = [time for time in times if time < first_ms]
        chosen = {*before[-CONTEXT:], *(time for time in times if first_ms <= time <= last_ms)}
        for side in (reversed(before), (time for time in times if time > last_ms)):
            chosen.add(next((time for time in side if stored[time][1] is None), None))
        return [stored[time] for time in chosen - {None}]


def runs_in(path):
    """Each device's readings, cut at gaps and at half an hour, with one reading for each time."""
    devices = defaultdict(dict)
    with gzip.open(path, "rt") as file:
        for row in csv.DictReader(file):
            time_ms = int(datetime.fromisoformat(row["time"]).timestamp() * 1000)
            reading = Reading(time_ms, *(float(row[key]) for key in ("lat", "lon", "value")))
            devices[row["device"]].setdefault(time_ms, reading)
    for readings in devices.values():
        run = []
        for time_ms, reading in sorted(readings.items()):
            if run and (
                time_ms - run[-1].time_ms > _TRIP_GAP_MS or time_ms - run[0].time_ms > _TRIP_MS_MAX
            ):
                yield run
                run = []
            run.append(reading)
        yield run


def honest_refusals(runs, rules):
    """Each run has a name of its own, so the fingerprints are those of a whole programme."""
    desk = Desk(rules, batch=300)
    return Counter(fate for number, run in enumerate(runs) for fate in desk.send(str(number), run))


def shares_caught(runs, rules, readings_max=None):
    """A constant counts as caught if none of its readings passes, and a copy if a fifth at most."""
    draw = Random(1)
    trips = [run[:readings_max] for run in runs if len(run) >= _TRIP_READINGS_MIN]
    caught = Counter()
    for trip in trips:
        at = draw.randrange(1, len(trip))
        again = [r._replace(time_ms=r.time_ms + _DAY_MS) for r in trip]
        north = [r._replace(lat=r.lat + _DEGREES_IN_5_KM) for r in trip[at:]]
        impossible = trip[at]._replace(value=rules.high + 50)

        constant = Desk(rules, 10).send("ann", [r._replace(value=trip[0].value) for r in trip])
        caught["constant"] += None not in constant
        fates = Desk(rules).send("ann", [*trip[:at], impossible, *trip[at + 1 :]])
        caught["impossible value"] += fates[at] is Refusal.OUT_OF_RANGE
        caught["jump of 5 km"] += Desk(rules).send("ann", trip[:at] + north)[at] is Refusal.TOO_FAST
        desk = Desk(rules)
        desk.send("ann", trip)
        desk.batch = 7
        for kind, user in (("own trip again", "ann"), ("another's trip", "bob")):
            caught[kind] += desk.send(user, again).count(None) <= len(again) / 5
    return len(trips), {kind: count / len(trips) for kind, count in caught.items()}


def main(path, low, high):
    rules, runs = Rules(True, float(low), float(high), 60), list(runs_in(Path(path)))
    fates = honest_refusals(runs, rules)
    print(f"{fates.total():,} readings, {1 - fates[None] / fates.total():.2%} refused")
    for refusal, count in fates.most_common():
        if refusal:
            print(f"  {refusal}: {count}")
    trips, shares = shares_caught(runs, rules)
    for kind, share in shares.items():
        print(f"{kind}: caught in {share:.1%} of {trips} trips")


if __name__ == "__main__":
    main(*sys.argv[1:])
