"""A small `tariff` campaign in the real machine, and random histories for it."""

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from hypothesis import strategies as st

from streamauction import Arrival, Campaign
from streamauction.auction.events import Awarded, Decided, DecisionEvent
from streamauction.auction.machine import Machine
from streamauction.auction.offline import OfflineRun
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.journal.codec import decode_event, decode_snapshot, encode_event, encode_snapshot
from streamauction.messages.arrival import Delivery, Quote
from streamauction.messages.control import Step

START = datetime(2027, 3, 1, 21, tzinfo=UTC)
CLOSE = START + timedelta(hours=100)
VALUES = {"a": 1000, "b": 777, "c": 2500, "d": 40, "e": 1, "f": 0, "g": 1234}
TASKS = sorted(VALUES)


class Stage:
    """Amounts are whole yen, and every bid is a new offer."""

    def __init__(self, **terms):
        fields = {"tasks": VALUES, "opens_at": START} | terms
        self.run = OfflineRun(Campaign(campaign="c", currency="JPY", mechanism="tariff", **fields))
        self.now = START
        self.events = []
        self.offers = []
        """Of the bids that won."""
        self._bid_count = 0

    def wait(self, **duration):
        self.now += timedelta(**duration)
        self.events += self.run.pass_time(self.now)

    def bid(self, amount, tasks, offer=None):
        """What it wins, or None."""
        self._bid_count += 1
        offer = offer or f"bid {self._bid_count}"
        event = self._feed(Arrival, user="u", offer=offer, bid=amount, tasks=list(tasks))[-1]
        won = event.reserved if isinstance(event, Awarded) else event.payment
        if won is not None:
            self.offers.append(offer)
        return won

    def deliver(self, tasks, back=1):
        """What it pays, where this ends the award."""
        events = self._feed(Delivery, user="u", offer=self.offers[-back], tasks=list(tasks))
        return (events[-1].payment or 0) if events else None

    def step(self, kind, **fields):
        self._feed(Step, type=kind, **fields)

    def quote(self, tasks=TASKS):
        return self.run.quote(Quote(campaign="c", request="q", tasks=list(tasks), time=self.now))

    def prices(self):
        return {task: Decimal(price) for task, price in self.quote().tasks.items()}

    def act(self, name, action):
        kind, *details = action
        with suppress(RefusedError):
            if kind == "bid":
                self.bid(*details, offer=name)
            elif kind == "deliver" and self.offers:
                self.deliver(details[0], min(details[1], len(self.offers)))
            elif kind == "wait":
                self.wait(seconds=details[0])
            elif kind == "amend":
                self.step(kind, changes=details[0])
            elif kind in ("pause", "resume"):
                self.step(kind)

    def wins(self):
        """Every award and payment, without the numbers that losing bids use up."""
        return [
            (e.bid.offer, e.time_ms, e.reserved, e.forfeits)
            if isinstance(e, Awarded)
            else (e.bid.offer, e.time_ms, e.payment)
            for e in self.events
            if isinstance(e, Awarded | DecisionEvent) and not _lost(e)
        ]

    def restart_from_snapshot(self):
        record = encode_snapshot(self.run.state.snapshot())
        self._go_on_with(CampaignState.restore(decode_snapshot(record)))

    def restart_from_journal(self):
        opened, *later = [decode_event(encode_event(event)) for event in self.events]
        state = CampaignState.restore(opened)
        for event in later:
            state.replay(event)
        self._go_on_with(state)

    def _go_on_with(self, state):
        self.run.state, self.run.machine = state, Machine(state, self.run._keep, is_stored=False)

    def _feed(self, model, **fields):
        events = self.run.feed(model(campaign="c", time=self.now, **fields))
        self.events += events
        return events


def _lost(event):
    return isinstance(event, Decided) and event.payment is None


def staged(terms, history, *, resumed=True):
    stage = Stage(**terms)
    stage.wait(seconds=0)
    for number, action in enumerate(history):
        stage.act(str(number), action)
    if resumed:
        stage.act("", ("resume",))
    return stage


task_sets = st.sets(st.sampled_from(TASKS), min_size=1).map(sorted)
amounts = st.sampled_from([0, 0, 1, 20, 100, 400, 1500])
_bids = st.tuples(st.just("bid"), amounts, task_sets)
_waits = st.tuples(st.just("wait"), st.sampled_from([1, 40, 700, 2500, 10000]))
_deliveries = st.tuples(st.just("deliver"), st.just(TASKS) | task_sets, st.integers(1, 3))
_changes = st.sampled_from(
    [
        ("pause",),
        ("resume",),
        ("resume",),
        ("amend", {"budget": 30000}),
        ("amend", {"tasks": {"a": 3000, "f": 500, "new": 900}}),
        ("amend", {"budget_per_day": 2000}),
        ("amend", {"closes_at": CLOSE + timedelta(days=2)}),
    ]
)
_actions = st.sampled_from([_bids] * 4 + [_waits] * 3 + [_deliveries] * 2 + [_changes])
histories = st.lists(_actions.flatmap(lambda kind: kind), min_size=10, max_size=35)
all_terms = st.builds(
    lambda *parts: {key: value for part in parts for key, value in part.items()},
    st.sampled_from(
        [{"refill": "1h"}, {"refill": "20m", "closes_at": CLOSE}, {"closes_at": CLOSE}]
    ),
    st.sampled_from([{}, {"deliver_within": "1h"}]),
    st.sampled_from([{}, {"edition": 2}, {"edition": 2}, {"edition": 2, "min_share": 0.25}]),
    st.sampled_from([{}, {}, {"budget": 9000}, {"budget_per_day": 5000}, {"budget": 300}]),
)
