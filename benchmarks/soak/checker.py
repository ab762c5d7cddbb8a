"""Judges what payers were told. It uses the standard library alone, and nothing of the service."""

import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import pairwise
from math import inf
from typing import Any

from benchmarks.soak.award_checker import award_findings
from benchmarks.soak.evidence import Amendment, Evidence, Json, Span, Story, bid_of


def findings(evidence: Evidence) -> list[str]:
    """Each begins with `lost`, `changed`, `torn`, `mispaid`, `lapsed` or `over budget`."""
    decisions, awards = _distinct(evidence.decisions), _distinct(evidence.awards)
    awards += [story.award for story in evidence.stories if story.award]
    found = [
        *_changed(decisions, "id", lambda decision: decision["id"]),
        *_changed(decisions, "bid", bid_of),
        *_changed(decisions, "seq", lambda decision: (decision["campaign"], decision["seq"])),
        *_changed(awards, "bid", bid_of),
        *_against_gateways(evidence.stories, decisions),
        *award_findings(evidence, awards),
    ]
    told, summaries = _by_campaign(decisions), _by_campaign(_distinct(evidence.summaries))
    for terms in evidence.terms:
        name = terms["campaign"]
        found += _account(name, told[name], summaries[name])
        found += _over_budget(terms, evidence, told[name])
    return found


def _distinct(bodies: list[bytes]) -> list[Json]:
    return [json.loads(body) for body in dict.fromkeys(bodies)]


def _by_campaign(messages: list[Json]) -> dict[str, list[Json]]:
    groups = defaultdict(list)
    for message in messages:
        groups[message["campaign"]].append(message)
    return groups


def _paid(decisions: Iterable[Json]) -> Decimal:
    return sum((Decimal(each["payment"]) for each in decisions if each["accepted"]), Decimal())


def _changed(messages: list[Json], what: str, key: Callable[[Json], Any]) -> Iterator[str]:
    first: dict[Any, Json] = {}
    for message in messages:
        if (other := first.setdefault(key(message), message)) != message:
            yield f"changed: one {what} has both {other} and {message}"


def _against_gateways(stories: list[Story], decisions: list[Json]) -> Iterator[str]:
    told = {bid_of(decision): decision for decision in decisions}
    for story in stories:
        bid = bid_of(story.bid)
        decision = told.pop(bid, None)
        if decision is None:
            yield f"lost: payers were told nothing of {bid}"
        elif story.decision is None:
            yield f"lost: its gateway was told nothing of {bid}"
        elif story.decision != decision:
            yield f"changed: a gateway got {story.decision}, and payers {decision}"
    for bid in told:
        yield f"torn: nobody made the bid {bid}"


def _account(name: str, decisions: list[Json], summaries: list[Json]) -> Iterator[str]:
    """A summary is worked out from the journal, so a difference from it shows a torn write."""
    numbers = {decision["seq"] for decision in decisions}
    if gaps := sorted(set(range(1, max(numbers, default=0) + 1)) - numbers):
        yield f"torn: {name} lacks the seq {gaps[:10]}"
    accounts = {(s["last_seq"], s["winners"], Decimal(s["total_owed"])) for s in summaries}
    told = len(decisions), sum(decision["accepted"] for decision in decisions), _paid(decisions)
    if not accounts:
        yield f"lost: {name} has no summary"
    elif accounts != {told}:
        yield f"torn: (decisions, winners, owed) of {name} are {told}, but summed up as {accounts}"


def _over_budget(terms: Json, evidence: Evidence, decisions: list[Json]) -> Iterator[str]:
    """A win must fit the budget of its time, with all wins before it. A cut takes none back."""
    if "budget" not in terms:
        return
    name = terms["campaign"]
    budgets = [Amendment(name, terms["budget"], Span(-inf, -inf))]
    budgets += [each for each in evidence.amendments if each.campaign == name]
    if (paid := _paid(decisions)) > max(Decimal(each.budget) for each in budgets):
        yield f"over budget: {name} paid {paid}, which is more than it ever had"
    wins = [
        (story.asked, story.decision)
        for story in evidence.stories
        if story.bid["campaign"] == name and story.decision and story.decision["accepted"]
    ]
    for budget, following in pairwise([*budgets, Amendment(name, "", Span(inf, inf))]):
        since, until = budget.asked.end, following.asked.start
        # A bid that was under way during a change may fall on either side, and is left out.
        within = _paid(win for asked, win in wins if since < asked.start and asked.end < until)
        before = _paid(win for asked, win in wins if asked.end < since)
        if within and before + within > Decimal(budget.budget):
            yield f"over budget: {name} went on to {before + within} under {budget.budget}"
