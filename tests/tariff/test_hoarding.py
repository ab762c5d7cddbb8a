"""A gateway wins under ever new names and never delivers. Only `held_per_gateway` stops it."""

from collections import Counter
from contextlib import suppress
from decimal import Decimal
from functools import cache
from itertools import cycle

import pytest

from benchmarks.standing_markets import read_market
from streamauction.auction.events import Awarded, DecisionEvent
from streamauction.auction.offline import OfflineRun
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Delivery
from tests.support.shared import shared_path
from tests.tariff.stage import Stage

market = cache(lambda: read_market(shared_path("standing/austin-6h")))


def by_traffic():
    return [task for task, _ in Counter(t for b in market().lines for t in b.tasks).most_common()]


def in_turn(tasks):
    turns = cycle(tasks)
    return lambda bid: [next(turns)]


TACTICS = {
    "the next user's whole route": lambda: lambda bid: bid.tasks,
    "one task of the next user's route": lambda: lambda bid: bid.tasks[:1],
    "the busiest tasks, again and again": lambda: in_turn(by_traffic()[:10]),
    "the rarest tasks": lambda: in_turn(by_traffic()[::-1]),
}


def play(tactic):
    """Honest users deliver at once. The hoarder moves just before every other one of them."""
    limit = round(sum(map(Decimal, market().terms["tasks"].values())) / 20, 2)
    run = OfflineRun(market().campaign(deliver_within="2h", limits={"held_per_gateway": limit}))
    events = []
    for number, bid in enumerate(market().lines):
        if number % 2 == 0:
            grab = {"user": f"name {number}", "gateway": "hoarder", "bid": Decimal(0)}
            with suppress(RefusedError):
                events += run.feed(bid.model_copy(update=grab | {"tasks": tactic(bid)}))
        events += honestly(run, bid)
    events += run.close()
    return run.state.status().utility, events


def honestly(run, bid):
    try:
        events = run.feed(bid.model_copy(update={"gateway": bid.user}))
    except RefusedError:
        return []
    if isinstance(events[-1], Awarded):
        fields = bid.model_dump(include={"campaign", "user", "offer", "tasks", "time"})
        events += run.feed(Delivery(**fields))
    return events


@pytest.mark.parametrize("tactic", TACTICS)
def test_a_hoarder_costs_under_a_tenth_and_is_paid_nothing(tactic):
    utility, events = play(TACTICS[tactic]())
    its_own = [e for e in events if hasattr(e, "bid") and e.bid.gateway == "hoarder"]
    assert sum(isinstance(event, Awarded) for event in its_own) > 4
    assert not any(event.payment for event in its_own if isinstance(event, DecisionEvent))
    assert utility >= unhindered() * Decimal("0.9")


def test_renewing_an_award_counts_against_the_limit_though_its_tasks_are_worth_nothing():
    """Or a hoarder could take a task when it is fresh, and then keep it for ever at no cost."""
    stage = Stage(edition=2, refill="1h", deliver_within="1h", limits={"held_per_gateway": 1500})
    stage.bid(0, "a")
    with pytest.raises(RefusedError, match="held_per_gateway"):
        stage.bid(0, "ad")


@cache
def unhindered():
    """With no hoarder and no limit."""
    return market().play().utility
