"""Seeded stories hold the account to a naive model, and the rules to what they promise."""

import pickle
from contextlib import suppress
from fractions import Fraction
from math import floor
from random import Random

import pytest

from streamauction import Campaign, RefusedError
from streamauction.auction.offline import OfflineRun
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.moments import from_ms
from tests.auction.naive import DAY_MS, NaiveAccount
from tests.auction.stories import (
    HOUR_MS,
    ONLINE,
    START_MS,
    TASKS,
    line_at,
    replies_in,
    run_of,
    story,
)

TRUTHFUL = [name for name in ONLINE if MECHANISMS[name].truthful]
REFILLING = [name for name in ONLINE if MECHANISMS[name].refills]


class Follower:
    """Feeds a run, and checks each answer against the naive account."""

    def __init__(self, terms):
        self.run = run_of(terms)
        self.naive = NaiveAccount(dict(terms), 7 * HOUR_MS if "refill" in terms else None)
        self.decided = []
        self.errors = set()

    def feed(self, time_ms, fields):
        self.hear(self.run.pass_time(from_ms(time_ms)), {})
        is_new_bid = "bid" in fields and self.run.state.phase in ("observing", "deciding")
        bid = [fields.get(key) for key in ("user", "gateway", "tasks")]
        due = self.naive.refusal(*bid, time_ms) if is_new_bid else None
        try:
            events = self.run.feed(line_at(time_ms, fields))
        except RefusedError as refusal:
            assert not is_new_bid or refusal.code == due
            self.errors.add(refusal.code)
            return
        assert due is None
        if is_new_bid:
            self.naive.bids.append((fields["gateway"], time_ms // DAY_MS))
            self._check_price(fields, time_ms, replies_in(events)[0][1])
        self.naive.amend(fields.get("changes", {}))
        self.hear(events, fields)

    def hear(self, events, cause):
        naive = self.naive
        for time_ms, reply in replies_in(events):
            if reply["type"] == "decision":
                self.decided.append(reply["id"])
                assert reply["seq"] == len(self.decided)
            if reply["id"] in naive.wins:
                is_delivery = cause.get("type") == "delivery"
                naive.end(reply, cause["tasks"] if is_delivery else (), time_ms)
                assert cause or time_ms >= naive.wins[reply["id"]].deliver_by_ms
            elif reply["payment"] is not None:
                assert int(reply["payment"]) >= cause["bid"]
                naive.win(reply, cause["gateway"], cause["tasks"], time_ms)
        if events:
            status, totals = self.run.state.status(), naive.totals()
            assert {name: getattr(status, name) or 0 for name in totals} == totals

    def _check_price(self, fields, time_ms, reply):
        if self.naive.terms["mechanism"] == "half-marginal":
            worth = floor(self.naive.worth(fields["tasks"], time_ms))
            cap = self.naive.cap(fields["user"], fields["gateway"], time_ms)
            price = worth // 2 if cap is None else min(worth // 2, cap)
            wins = worth > 0 and max(fields["bid"], self.naive.least_payment) <= price
            assert reply["payment"] == (str(price) if wins else None)
        elif self.naive.terms["mechanism"] == "tariff":
            worth = self.naive.worth(fields["tasks"], time_ms)
            cap = self.naive.cap(fields["user"], fields["gateway"], time_ms)
            assert int(reply["payment"] or 0) <= worth * Fraction("0.6")
            # Each task's price is rounded down to a ten-thousandth.
            share = Fraction(str(self.naive.terms.get("min_share") or 0))
            least = floor(share * worth - Fraction(len(TASKS), 10_000))
            least = least if cap is None else min(least, cap)
            if least >= max(1, fields["bid"], self.naive.least_payment):
                assert int(reply["payment"]) >= least


@pytest.mark.parametrize("edition", [1, 2])
@pytest.mark.parametrize(
    ("mechanism", "map_changes"), [*((m, False) for m in ONLINE), *((m, True) for m in REFILLING)]
)
def test_the_account_equals_the_naive_one_and_each_award_ends_once(mechanism, map_changes, edition):
    errors, lapsed = set(), 0
    for seed in range(25):
        terms, lines = story(seed, mechanism, edition, map_changes)
        follower = Follower(terms)
        for line in lines:
            follower.feed(*line)
        follower.hear(follower.run.close(), {})
        assert follower.run.state.phase == "closed", seed
        assert len(set(follower.decided)) == len(follower.decided), seed
        assert follower.naive.wins.keys() <= set(follower.decided), seed
        errors, lapsed = errors | follower.errors, lapsed + follower.naive.totals()["lapsed"]
    assert errors >= {"no_tasks", "not_allowed", "over_limit", "too_large", "paused"}
    assert lapsed


def a_cheats_story(seed, mechanism, edition, map_changes):
    """Under ever new names it asks next to nothing, and each rare visit delivers all it holds."""
    terms, lines = story(seed, mechanism, edition, map_changes, on_delivery=True, count=12)
    terms = {key: terms[key] for key in terms.keys() - {"groups", "budget", "budget_per_day"}}
    random, time_ms, held = Random(seed), START_MS, []
    for number in range(30):
        time_ms += random.choice((0, 1, random.randrange(2 * HOUR_MS)))
        who = {"user": f"name {number}", "gateway": "north", "tasks": random.sample("abcd", 3)}
        lines.append((time_ms, who | {"bid": random.randint(0, 1)}))
        held.append(who)
        while held and number % 5 == 4:
            lines.append((time_ms, held.pop(random.randrange(len(held))) | {"type": "delivery"}))
    terms |= {"limits": {}, "deliver_within": "9h"} | ({"refill": "7h"} if seed % 4 else {})
    return terms, sorted(lines, key=lambda line: line[0])


@pytest.mark.parametrize(("edition", "map_changes"), [(1, False), (2, False), (2, True)])
@pytest.mark.parametrize("mechanism", REFILLING)
def test_only_edition_1_pays_more_for_a_task_than_its_visits_were_worth(
    mechanism, edition, map_changes
):
    """Neither rule pays over six tenths of that, at any moment. A forfeit is its task's price."""
    overpaid = paid_tasks = 0
    for seed in range(8):
        terms, lines = a_cheats_story(seed, mechanism, edition, map_changes)
        follower = Follower(terms)
        wins = follower.naive.ended
        for line in lines:
            before = len(wins)
            follower.feed(*line)
            for task in {task for win in wins[before:] for task in win.delivered}:
                paid = sum(win.forfeits[task] for win in wins if task in win.delivered)
                overpaid += paid > Fraction("0.6") * follower.naive.visits_worth(task)
                paid_tasks += paid > 0
        assert all(w.paid <= sum(w.forfeits[task] for task in w.delivered) for w in wins)
    assert paid_tasks > 80
    assert bool(overpaid) == (edition == 1)


def moments_of_stories(mechanism, count):
    """Runs that have been fed part of a story, frozen, each with its time."""
    for seed in range(count):
        terms, lines = story(seed, mechanism, 1 + seed % 2, on_delivery=True)
        run = run_of(terms)
        for position, (time_ms, fields) in enumerate(lines):
            with suppress(RefusedError):
                run.feed(line_at(time_ms, fields))
            if position % 15 == 9:
                yield Random(f"{seed} {position}"), pickle.dumps(run), time_ms


def earned(frozen, time_ms, bid, promised, sensed):
    """What one more user is paid, None if it loses, or the code of its error."""
    run, who = pickle.loads(frozen), {"user": "u2x", "offer": "x", "gateway": "north"}
    try:
        events = run.feed(line_at(time_ms, who | {"bid": bid, "tasks": promised}))
        events += run.feed(line_at(time_ms, who | {"type": "delivery", "tasks": sensed}))
    except RefusedError as refusal:
        return refusal.code
    payment = [reply for _, reply in replies_in(events) if reply["user"] == "u2x"][-1]["payment"]
    return None if payment is None else Fraction(payment)


@pytest.mark.parametrize("mechanism", TRUTHFUL)
def test_under_budgets_and_limits_the_bid_sets_neither_the_payment_nor_an_error(mechanism):
    wins = 0
    for random, frozen, time_ms in moments_of_stories(mechanism, 25):
        tasks = random.sample(TASKS, 3)
        outcomes = [earned(frozen, time_ms, bid, tasks, tasks) for bid in range(0, 120, 7)]
        price = outcomes[0]
        for bid, outcome in zip(range(0, 120, 7), outcomes, strict=True):
            if not isinstance(price, Fraction) or bid < price:
                assert outcome == price
            else:
                assert outcome is None or outcome == price == bid
        wins += isinstance(price, Fraction)
    assert wins > 15


@pytest.mark.parametrize("mechanism", [name for name in TRUTHFUL if name != "adaptive"])
def test_promising_more_never_pays(mechanism):
    paid_for_a_part = 0
    for random, frozen, time_ms in moments_of_stories(mechanism, 60):
        for _ in range(4):
            promised = random.sample(TASKS, random.randint(2, 8))
            part = promised[: random.randint(1, len(promised) - 1)]
            boasting = earned(frozen, time_ms, 0, promised, part)
            if isinstance(boasting, Fraction) and boasting:
                honest = earned(frozen, time_ms, 0, part, part)
                if honest is None:  # The part alone is under `min_payment`, and so is its pay.
                    settings = pickle.loads(frozen).machine.state.settings
                    assert boasting * 10**settings.decimals < settings.least_payment
                else:
                    assert boasting <= honest
                paid_for_a_part += 1
    assert paid_for_a_part > 60


@pytest.mark.parametrize("mechanism", [name for name in ONLINE if name.startswith("online")])
def test_after_an_award_that_is_given_up_online_smart_goes_on_as_if_it_was_never_made(mechanism):
    undone = 0
    for seed in range(150):
        terms, lines = story(seed, mechanism, on_delivery=True, changes=False)
        terms["limits"] = {}
        cut = 10 + seed % 15
        liar = {"user": "liar", "tasks": Random(seed).sample(TASKS, 7)}
        lie = [liar | {"bid": 0}, liar | {"type": "delivery", "tasks": []}]
        answers = []
        for extra in ([], lie):
            run, events = run_of(terms), []
            for position, (time_ms, fields) in enumerate(lines):
                deciding = position == cut and run.state.phase == "deciding"
                for line in [*(extra if deciding else ()), fields]:
                    with suppress(RefusedError):
                        events += run.feed(line_at(time_ms, line))
            answers.append([(r["user"], r["payment"]) for _, r in replies_in(events)])
        honest, lied_to = answers
        assert [answer for answer in lied_to if answer[0] != "liar"] == honest, seed
        undone += len(lied_to) == len(honest) + 2
    assert undone > 50


def test_the_quick_reference_set_takes_awards_back_as_the_plain_one_does():
    """A value function of one's own gets the reference set that tries every stand-in."""
    for seed in range(80):
        terms, lines = story(seed, "online-smart", on_delivery=True, changes=False)
        terms["limits"], naive = {}, NaiveAccount(terms)
        answers = []
        for value in (None, lambda tasks, naive=naive: naive.worth(tasks, 0)):
            run, events = OfflineRun(Campaign(**terms), value), []
            for line in lines:
                with suppress(RefusedError):
                    events += run.feed(line_at(*line))
            answers.append(replies_in(events))
        assert answers[0] == answers[1], seed
