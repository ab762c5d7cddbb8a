"""Seeded campaigns with every term, and traces of people who deliver, fail and come back."""

import json
from random import Random

from streamauction import Campaign
from streamauction.auction.offline import OfflineRun
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.moments import format_ms
from streamauction.messages.parsing import validate_trace_line

HOUR_MS = 3_600_000
START_MS = 1_800_000_000_000
TASKS = "abcdefghij"
GATEWAYS = ("north", "south")
ONLINE = [name for name, mechanism in MECHANISMS.items() if not mechanism.sealed]


def some_limits(random):
    limits = {
        "tasks_per_bid": random.randint(2, 5),
        "blocked_users": ["u1"],
        "bids_per_gateway": random.randint(2, 9),
        "awards_per_user": random.randint(1, 2),
        "held_per_gateway": random.randint(30, 150),
        "paid_per_user": random.randint(5, 40),
        "paid_per_gateway": random.randint(10, 80),
    }
    return {name: limit for name, limit in limits.items() if random.random() < 0.3}


def some_terms(random, mechanism, on_delivery=True):
    terms = {
        "campaign": "c",
        "currency": "JPY",
        "mechanism": mechanism,
        "tasks": {task: random.randint(0, 40) for task in TASKS[: random.choice((4, 10, 10))]},
        "observe": random.randint(0, 6),
        "opens_at": format_ms(START_MS),
        "closes_at": format_ms(START_MS + random.randint(30, 90) * HOUR_MS),
        "limits": some_limits(random),
    }
    if on_delivery:
        terms["deliver_within"] = f"{random.choice((1, 5))}h"
    if MECHANISMS[mechanism].refills and random.random() < 0.7:
        terms["refill"] = "7h"
    elif not MECHANISMS[mechanism].prices_tasks and random.random() < 0.3:
        terms["groups"] = {"g": {"tasks": ["a", "b", "c"], "cap": random.randint(0, 60)}}
    budgets = {"budget": random.randint(0, 200), "budget_per_day": random.randint(0, 80)}
    return terms | {name: most for name, most in budgets.items() if random.random() < 0.3}


def some_lines(random, terms, count=40, changes=True):
    """Pairs of a time and a line, in order."""
    users_return = "refill" in terms or MECHANISMS[terms["mechanism"]].prices_tasks
    lines, time_ms = [], START_MS
    for number in range(count):
        time_ms += random.choice((0, 1, random.randrange(4 * HOUR_MS)))
        who = {"user": f"u{number % 5}", "offer": str(number)} if users_return else {}
        who = (who or {"user": f"u{number}"}) | {"gateway": random.choice(GATEWAYS)}
        tasks = random.sample(TASKS, random.randint(1, 5))
        lines.append((time_ms, who | {"bid": random.randint(0, 6 * len(tasks)), "tasks": tasks}))
        for _ in range(random.choice((0, 1, 1, 1, 2))):
            sensed = random.choice((tasks, tasks, tasks[1:], random.sample(TASKS, 4), []))
            later_ms = time_ms + random.choice((0, HOUR_MS, random.randrange(3 * HOUR_MS)))
            lines.append((later_ms, who | {"type": "delivery", "tasks": sensed}))
        if changes and random.random() < 0.2:
            lines += _some_change(random, time_ms, who)
    return sorted(lines, key=lambda line: line[0])


def _some_change(random, time_ms, who):
    amended = random.choice(
        (
            {"budget": random.randint(0, 200)},
            {"budget_per_day": random.choice((None, 30))},
            {"limits": some_limits(random)},
        )
    )
    return random.choice(
        (
            [(time_ms, {"type": "amend", "changes": amended})],
            [(time_ms, {"type": "pause"}), (time_ms + HOUR_MS, {"type": "resume"})],
            [(time_ms + 1, who | {"type": "void"})],
            [(time_ms + 1, {"type": "outage"})],
        )
    )


def in_edition_2(random, terms, lines):
    """The same story, with terms that need it and changes to them."""

    def some_floors():
        floors = {"min_payment": random.choice((None, 0, 3, 9))}
        if MECHANISMS[terms["mechanism"]].prices_tasks:
            floors["min_share"] = random.choice((None, 0.1, 0.45, 0.6))
        return floors

    return terms | {"edition": 2} | some_floors(), _amended(random, lines, 0.03, some_floors)


def with_a_changing_map(random, terms, lines):
    """Tasks are added, revalued and retired, and come back, while awards are open."""

    def some_changes():
        tasks = random.sample(TASKS, random.randint(1, 4))
        changes = {"tasks": {task: random.choice((None, random.randint(0, 60))) for task in tasks}}
        if "deliver_within" in terms and random.random() < 0.3:
            changes["deliver_within"] = f"{random.choice((1, 2, 5))}h"
        return changes

    return terms, _amended(random, lines, 0.15, some_changes)


def _amended(random, lines, chance, some_changes):
    amended = []
    for time_ms, fields in lines:
        amended.append((time_ms, fields))
        if random.random() < chance:
            amended.append((time_ms, {"type": "amend", "changes": some_changes()}))
    return amended


def story(seed, mechanism, edition=1, map_changes=False, **options):
    random = Random(f"{mechanism} {seed}")
    terms = some_terms(random, mechanism, options.pop("on_delivery", seed % 5 != 0))
    told = terms, some_lines(random, terms, **options)
    told = in_edition_2(random, *told) if edition == 2 else told
    return with_a_changing_map(random, *told) if map_changes else told


def line_at(time_ms, fields):
    return validate_trace_line({"campaign": "c", "time": format_ms(time_ms)} | fields)


def run_of(terms):
    return OfflineRun(Campaign(**terms), is_stored=True)


def replies_in(events):
    """Each award and decision, with the time of its event."""
    return [
        (e.time_ms, json.loads(e.body)) for e in events if hasattr(e, "bid") and hasattr(e, "body")
    ]
