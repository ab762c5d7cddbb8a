"""Seeded small markets under each kind of valuation, and a way to run any rule on them."""

import math
from dataclasses import dataclass, replace
from random import Random

from benchmarks.buyer import BudgetedTerms, Buyer
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.rule import Bid
from streamauction.mechanisms.valuation import CappedSums, Group, SetFunction, Sums
from tests.mechanisms.literal import Literal

DIMINISHING = ["sums", "caps", "concave"]
KINDS = [*DIMINISHING, "arbitrary"]


@dataclass(frozen=True)
class Case:
    terms: BudgetedTerms
    bids: list
    value: object
    """The valuation again, as a plain function that shares no code with the product."""

    @property
    def literal(self):
        return Literal(self.value, self.terms.valuation.task_count, self.bids)

    def with_bid(self, user, amount):
        bids = self.bids.copy()
        bids[user] = Bid(bids[user].tasks, amount)
        return replace(self, bids=bids)

    def with_budget(self, budget):
        return replace(self, terms=replace(self.terms, budget=budget))


def case(seed, kind, users_max=16, tasks_max=12, unit=1):
    """Small amounts make ties common. `unit` blows them up."""
    random = Random(seed)
    task_count = random.randint(1, tasks_max)
    highest = random.choice([2, 5, 20])
    values = [random.randint(0, highest) * unit for _ in range(task_count)]
    valuation, value = _valuation(random, kind, values)
    widest, cheapness = random.randint(1, min(6, task_count)), random.choice([1, 2, 4])
    bids = []
    for _ in range(random.randint(0, users_max)):
        size = random.randint(0 if random.random() < 0.1 else 1, widest)
        amount = random.randint(0, 1 + highest * size // cheapness) * unit
        bids.append(Bid(tuple(sorted(random.sample(range(task_count), size))), amount))
    observe = random.randint(0, len(bids) // 2)
    return Case(BudgetedTerms(valuation, len(bids), observe), bids, value)


def _valuation(random, kind, values):
    def total(tasks):
        return sum(values[task] for task in tasks)

    if kind == "sums":
        return Sums(values), total
    if kind == "caps":
        homes = [random.randrange(4) for _ in values]
        parts = [{task for task, home in enumerate(homes) if home == n} for n in range(4)]
        caps = [random.randint(0, total(part) + 1) for part in parts[1:]]
        groups = [Group(tuple(sorted(p)), cap) for p, cap in zip(parts[1:], caps, strict=True)]
        return (
            CappedSums(values, groups),
            lambda tasks: (
                total(tasks & parts[0])
                + sum(min(g.cap, total(tasks & set(g.tasks))) for g in groups)
            ),
        )
    if kind == "concave":

        def function(tasks):
            ranked = sorted((values[task] for task in tasks), reverse=True)
            return sum(ranked) + sum(ranked[:2])
    else:
        pairs = [(random.randrange(len(values)), random.randint(-4, 12)) for _ in values]

        def function(tasks):
            return total(tasks) + sum(pairs[t][1] for t in tasks if pairs[t][0] in tasks)

    return SetFunction(len(values), function), function


def verdicts(buyer, bids):
    """Drive an online rule as the machine does. Yields each verdict, and each result of `build`."""
    for bid in bids:
        if buyer.rule.full:
            return
        yield buyer.decide(bid), buyer.build_if_due()


def payments(name, terms, bids):
    mechanism = MECHANISMS[name]
    if mechanism.sealed:
        award = mechanism.sealed_rule()(terms.valuation, bids)
        assert (award.rule, award.notice) == (name, None)
        return award.payments
    decided = verdicts(Buyer(name, terms), bids)
    return {user: v.payment for user, (v, _) in enumerate(decided) if v.payment is not None}


def some_budget(seed, market):
    """From nothing to more than can be spent."""
    everything = market.value(frozenset(range(market.terms.valuation.task_count)))
    return math.ceil(max(0, everything) * Random(seed).random() ** 2)
