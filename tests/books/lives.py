"""Campaigns run as the service runs them: with slow builds, restarts and a clock of its own."""

from contextlib import suppress
from random import Random

from streamauction import Campaign
from streamauction.auction.inputs import Adopt, Open, Outage, Release, Sent, Tick
from streamauction.auction.machine import Machine
from streamauction.auction.offline import take_step
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.journal.codec import encode_snapshot
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.control import Close
from streamauction.messages.moments import format_ms
from tests.auction.stories import HOUR_MS, START_MS, TASKS, line_at, some_lines, some_terms


class Life:
    def __init__(self, journal, terms, opened_ms=0):
        self.journal = journal
        self.machine = Machine(CampaignState.prepare(Campaign(**terms)), self._keep)
        self.machine.handle(Open(), opened_ms)

    def take(self, time_ms, fields):
        line, machine = line_at(time_ms, fields), self.machine
        if not isinstance(line, Arrival | Delivery):
            take_step(machine, line, time_ms)
            return
        key = machine.key_of(line)
        latest = self.journal.recall([key]).get(key)
        machine.handle(Sent(line, line.gateway or "", latest and latest.bid), time_ms)

    def work_on_held(self, count, time_ms):
        if build := self.machine.slow_step():
            self.machine.handle(Adopt(build()), self.machine.state.now_ms)
        self.machine.handle(Release(count), time_ms)

    def keep_snapshot(self):
        snapshot = self.machine.state.snapshot()
        self.journal.keep_snapshots({"c": snapshot and encode_snapshot(snapshot)})

    def restart(self, time_ms):
        origin, later = self.journal.recovery("c")
        self.machine = Machine(CampaignState.restore(origin), self._keep)
        for event in later:
            self.machine.state.replay(event)
        self.machine.handle(Outage(), time_ms)

    def _keep(self, event):
        self.journal.append([event])


def live_a_life(journal, seed, mechanism, after_each=lambda: None):
    """To its close. Returns the terms with which it was opened."""
    random = Random(f"{mechanism} {seed}")
    terms, lines = _story(random, mechanism)
    life, diligence = Life(journal, terms, START_MS - HOUR_MS), random.choice((0.1, 0.5, 1))
    for time_ms, fields in lines:
        if random.random() < 0.1:
            life.keep_snapshot()
        if random.random() < 0.05:
            life.restart(time_ms)
        if random.random() < 0.3:
            life.machine.handle(Tick(), time_ms)
        if random.random() < diligence:
            life.work_on_held(random.randint(0, 6), time_ms)
        with suppress(RefusedError):
            life.take(time_ms, fields)
        after_each()
    life.machine.handle(Close(), time_ms)
    life.work_on_held(len(lines), time_ms)
    life.machine.handle(Tick(), time_ms + 9 * HOUR_MS)
    return terms


def _story(random, mechanism):
    is_sealed, is_plain = MECHANISMS[mechanism].sealed, random.random() < 0.2
    terms = some_terms(random, mechanism, not (is_sealed or is_plain) and random.random() < 0.9)
    dropped = ("limits", "refill", "budget_per_day") if is_plain else ()
    dropped += ("budget", "budget_per_day", "limits") if is_sealed else ()
    terms = {name: term for name, term in terms.items() if name not in dropped}
    if random.random() < 0.3:
        terms |= {"observe": None, "observe_until": format_ms(START_MS + 5 * HOUR_MS)}
    lines = some_lines(random, terms, count=30, changes=not is_plain)
    if "deliver_within" in terms and random.random() < 0.3:
        terms["confirmed_by"] = "north"
    moment_ms = START_MS + random.randrange(30 * HOUR_MS)
    if random.random() < 0.3:
        lines.append((moment_ms, {"type": "close"}))
    elif not is_plain and random.random() < 0.3:
        changes = {"closes_at": format_ms(moment_ms + random.randrange(9 * HOUR_MS))}
        lines.append((moment_ms, {"type": "amend", "changes": changes}))
    if not is_plain:
        terms["edition"] = random.choice((1, 2))
        lines += [_some_amendment(random) for _ in range(random.randint(0, 6))]
    lines.sort(key=lambda line: line[0])
    if not is_plain and random.random() < 0.3:
        place = random.randrange(1, len(lines))
        before_ms, ahead_ms = lines[place - 1][0], random.choice((2, 26)) * HOUR_MS
        wrong = [(time_ms + ahead_ms, line) for time_ms, line in lines[place : place + 3]]
        lines[place : place + 3] = [*wrong, (before_ms, {"type": "set_back"})]
    return terms, lines


def _some_amendment(random):
    tasks = {t: random.choice((None, random.randint(0, 40))) for t in random.sample(TASKS, 3)}
    changes = random.choice(
        [{"deliver_within": random.choice(("10m", "3h"))}, *[{"tasks": tasks}] * 2]
    )
    return START_MS + random.randrange(20 * HOUR_MS), {"type": "amend", "changes": changes}
