"""Judges what `payout` and `forward` paid, across a restore. It uses the standard library alone."""

from collections import Counter
from collections.abc import Iterator
from decimal import Decimal

from benchmarks.soak.evidence import Payments


def payment_findings(seen: Payments) -> Iterator[str]:
    """A bid that a restored journal decides anew is owed what it was first promised."""
    owed: dict[str, Decimal] = {}
    for decision in seen.told:
        if decision["accepted"]:
            owed.setdefault(decision["id"], Decimal(decision["payment"]))
    in_runs = Counter(each for payment in seen.in_runs for each in payment["decisions"])
    # A post whose answer was lost comes again, and its receiver knows it by its id.
    posts = {(post["id"], Decimal(post["payment"])) for post in seen.posted}
    for payer, times in ("payout", in_runs), ("forward", Counter(each for each, _ in posts)):
        for each in owed.keys() - times.keys():
            yield f"missed: {payer} never paid {each}"
        for each, count in times.items():
            if count > (each in owed):
                yield f"paid twice: {payer} paid {each} {count} times; owed: {owed.get(each)}"
    for payment in seen.in_runs:
        due = sum(owed.get(each, 0) for each in payment["decisions"])
        if Decimal(payment["amount"]) != due:
            yield f"mispaid: {due} was due for {payment}"
    for each, amount in posts:
        if owed.get(each, amount) != amount:
            yield f"mispaid: forward posted {amount} for {each}, which is owed {owed[each]}"
    for campaign, budget in seen.budgets_set.items():
        if Decimal(found := seen.budgets_found.get(campaign) or "NaN") != Decimal(budget):
            yield f"wrong budget: {campaign} has {found}, and was last given {budget}"
