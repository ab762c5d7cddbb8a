"""Judges what payers were told. It uses the standard library alone, and nothing of the service."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

Json = dict[str, Any]


@dataclass
class Evidence:
    terms: list[Json]
    bids: list[Json]
    answers: list[Json]
    """The decisions that gateways got."""
    decisions: list[bytes] = field(default_factory=list)
    """The topic, with its repeats."""
    summaries: list[bytes] = field(default_factory=list)


def findings(evidence: Evidence) -> list[str]:
    """Each begins with `lost`, `changed`, `torn` or `over budget`."""
    distinct = [json.loads(body) for body in dict.fromkeys(evidence.decisions)]
    found = [*_changed(distinct), *_against_gateways(evidence, distinct)]
    by_campaign = defaultdict(list)
    for decision in distinct:
        by_campaign[decision["campaign"]].append(decision)
    summaries = [json.loads(body) for body in set(evidence.summaries)]
    for terms in evidence.terms:
        own = [summary for summary in summaries if summary["campaign"] == terms["campaign"]]
        found += _account(terms, by_campaign[terms["campaign"]], own)
    return found


def _bid_of(message: Json) -> tuple[str, str, str | None]:
    return message["campaign"], message["user"], message.get("offer")


def _changed(distinct: list[Json]) -> Iterator[str]:
    for what, key in {
        "id": lambda decision: decision["id"],
        "bid": _bid_of,
        "seq": lambda decision: (decision["campaign"], decision["seq"]),
    }.items():
        first: dict[Any, Json] = {}
        for decision in distinct:
            if (other := first.setdefault(key(decision), decision)) is not decision:
                yield f"changed: one {what} has two decisions: {other} and {decision}"


def _against_gateways(evidence: Evidence, distinct: list[Json]) -> Iterator[str]:
    told = {_bid_of(decision): decision for decision in distinct}
    bids = {_bid_of(bid) for bid in evidence.bids}
    answers = {_bid_of(answer): answer for answer in evidence.answers}
    for bid in sorted(bids - told.keys(), key=str):
        yield f"lost: payers were told nothing of {bid}"
    for bid in sorted(bids - answers.keys(), key=str):
        yield f"lost: its gateway was told nothing of {bid}"
    for bid in sorted(told.keys() - bids, key=str):
        yield f"torn: nobody made the bid {bid}"
    for bid, answer in answers.items():
        if told.get(bid, answer) != answer:
            yield f"changed: a gateway got {answer}, and payers {told[bid]}"


def _account(terms: Json, decisions: list[Json], summaries: Iterable[Json]) -> Iterator[str]:
    """A summary is worked out from the journal, so a difference from it shows a torn write."""
    name, numbers = terms["campaign"], {decision["seq"] for decision in decisions}
    paid = sum(Decimal(decision["payment"]) for decision in decisions if decision["accepted"])
    if gaps := sorted(set(range(1, max(numbers, default=0) + 1)) - numbers):
        yield f"torn: {name} lacks the seq {gaps[:10]}"
    if "budget" in terms and paid > Decimal(terms["budget"]):
        yield f"over budget: {name} paid {paid} of {terms['budget']}"
    accounts = {(s["last_seq"], s["winners"], Decimal(s["total_owed"])) for s in summaries}
    told = len(decisions), sum(decision["accepted"] for decision in decisions), paid
    if not accounts:
        yield f"lost: {name} has no summary"
    elif accounts != {told}:
        yield f"torn: (decisions, winners, owed) of {name} are {told}, but summed up as {accounts}"
