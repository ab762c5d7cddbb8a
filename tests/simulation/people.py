"""The campaigns of a seeded run, and what their users and their operator do."""

import asyncio
import json

from streamauction import Arrival, RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Delivery
from streamauction.messages.moments import from_ms
from tests.simulation.broker import PREFIX

EPOCH_MS = 1_800_000_000_000
STORM_S = 8
BIDS = 14
TASKS = "abcdefghij"
ONLINE = [name for name, mechanism in MECHANISMS.items() if not mechanism.sealed]


def some_terms(random, name):
    mechanism = random.choice((*ONLINE, "online-smart", "smart", "m-sensing"))
    values = {task: random.randint(0, 20) for task in TASKS[: random.choice((2, 10))]}
    terms = {"campaign": name, "currency": "JPY", "mechanism": mechanism, "tasks": values}
    if MECHANISMS[mechanism].refills and (mechanism != "half-marginal" or random.random() < 0.5):
        terms |= {"refill": "3s", "limits": {}}
    if mechanism not in ONLINE or random.random() < 0.3:
        terms["closes_at"] = from_ms(EPOCH_MS + random.randint(4000, 9000))
    if mechanism in ONLINE and random.random() < 0.5:
        terms["budget"] = random.randint(0, 60)
    if mechanism in ONLINE and random.random() < 0.6:
        terms |= {"deliver_within": f"{random.randint(1, 3)}s", "limits": {}}
    return terms | random.choice(
        (
            {"observe": random.randint(0, 5)},
            {"expected_arrivals": BIDS},
            {"observe_until": from_ms(EPOCH_MS + random.randint(500, 3500))},
        )
    )


async def bid(random, broker, gateways, terms, number):
    """Perhaps twice. A winner delivers at once, just around its deadline, or never."""
    invariants = broker.invariants
    who = {"campaign": terms["campaign"], "user": f"u{number}", "offer": None}
    if "refill" in terms:
        who |= {"user": f"u{number % 3}", "offer": str(number)}
    key, tasks = tuple(who.values()), random.sample(TASKS, random.randint(0, 4))
    invariants.offered[key] = tasks
    invariants.sensed[key] = sensed = [*(task for task in tasks if task in terms["tasks"])][
        random.choice((0, 0, 1)) :
    ]
    arrival, own = (
        Arrival(**who, bid=random.randint(0, random.choice((3, 20))), tasks=tasks),
        random.choice(gateways),
    )
    for _ in range(random.choice((1, 1, 2))):
        await asyncio.sleep(STORM_S * random.random() ** 2)
        gateway = own if "deliver_within" in terms else random.choice(gateways)
        delivers = random.random() < 0.7
        outcome = await (await gateway.post(arrival, ends_at=("award",) * delivers)).outcome
        if isinstance(outcome, RefusedError):
            assert "limits" in terms and outcome.code in ("no_tasks", "paused"), outcome
            continue
        if outcome == invariants.awards.get(key):
            within_s = int(terms["deliver_within"][:-1])
            await asyncio.sleep(random.choice((0, within_s - 0.3, within_s - random.random() / 4)))
            if random.random() < 0.8:
                slow_messages(random, broker, [])
            outcome = await (await gateway.post(Delivery(**who, tasks=sensed))).outcome
        assert outcome == invariants.decisions[key]


def slow_messages(random, broker, campaigns):
    """Routes take turns in their campaign's lane, and hold back acknowledgements."""
    name = random.choice(["elsewhere", *(terms["campaign"] for terms in campaigns)])
    kind = random.choice(({"user": "u", "bid": 1}, {"type": "quote"}))
    body = json.dumps(kind | {"campaign": name, "route": [[0, 0]]}).encode()
    for _ in range(random.randint(8, 20)):
        broker.route(f"{PREFIX}/arrivals/slow".encode(), body)


def command(random, broker, campaigns):
    """It may be lost, like any message."""
    changeable = [terms["campaign"] for terms in campaigns if "limits" in terms]
    if not changeable:
        return
    limits = {"paid_per_gateway": random.randint(0, 40)}
    number, name, invariants = random.randrange(BIDS), random.choice(changeable), broker.invariants
    budget = random.choice([n for n in range(81) if n not in invariants.budgets[name]])
    fields = random.choice(
        (
            *[{"action": "amend", "changes": {"budget": budget}}] * 3,
            {"action": "amend", "changes": {"limits": limits}},
            {"action": "void", "user": f"u{number % 3}", "offer": number},
            {"action": "pause"},
            {"action": "resume"},
            {"action": "resume"},
        )
    )
    request = f"{random.getrandbits(128):032x}"
    invariants.pauses[name] += fields["action"] == "pause"
    if "budget" in fields.get("changes", ()):
        invariants.budgets[name].append(budget)
        request += f"={budget}"
    body = json.dumps(fields | {"campaign": name} | random.choice(({"request": request}, {})))
    broker.route(f"{PREFIX}/control/operator".encode(), body.encode())
