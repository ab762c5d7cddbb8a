"""Judges how each award ended, and counts the kinds of ending that a soak has covered."""

from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from decimal import ROUND_FLOOR, Decimal

from benchmarks.soak.evidence import Delivered, Evidence, Json, Story, bid_of

WELL_BEFORE_S = 5.0
"""A delivery that the broker had so long before its deadline must be paid."""
_RACE_S = 1.0
_BROKER_FORGETS_S = 1.0
"""A confirmation may reach its sender this long after the broker that gave it was killed."""

Ending = tuple[str, Decimal | None]
_LAPSED: Ending = "not_delivered", None
_VOIDED: Ending = "voided", None


def deadline_of(award: Json) -> float:
    return datetime.fromisoformat(award["deliver_by"]).timestamp()


def award_findings(evidence: Evidence, awards: list[Json]) -> Iterator[str]:
    terms = {each["campaign"]: each for each in evidence.terms}
    awarded = {bid_of(award): award for award in awards}
    for story in evidence.stories:
        bid, decision = bid_of(story.bid), story.decision
        award, own_terms = awarded.pop(bid, None), terms[story.bid["campaign"]]
        if decision is None:
            continue
        if award is None:
            if decision["accepted"] and "deliver_within" in own_terms:
                yield f"mispaid: {decision} had no award"
            continue
        if decision["id"] != award["id"]:
            yield f"changed: {decision} lacks the id of {award}"
        ending, due = _ending_of(decision), _due(award, _delivery_in(story, own_terms))
        if ending not in ({_VOIDED} if story.voided else {due, _LAPSED}):
            yield f"mispaid: {award} ended in {decision}, after {story.delivery or story.voided}"
    for bid in awarded:
        yield f"torn: nobody made the bid {bid}, which has an award"
    for lead_s, story in lapsed_though_delivered(evidence):
        if lead_s >= WELL_BEFORE_S:
            yield f"lapsed: the broker had the delivery {lead_s:.1f} s early for {story.award}"


def lapsed_though_delivered(evidence: Evidence) -> Iterator[tuple[float, Story]]:
    """Each with the seconds by which the broker had its delivery before the deadline."""
    for story, award, delivery, confirmed_at in _confirmed_deliveries(evidence):
        if story.decision and _ending_of(story.decision) == _LAPSED != _due(award, delivery):
            yield deadline_of(award) - confirmed_at, story


def coverage(evidence: Evidence) -> Counter[str]:
    terms = {each["campaign"]: each for each in evidence.terms}
    counts, users = Counter({"amendments": len(evidence.amendments)}), set()
    for story in evidence.stories:
        user, own_terms = bid_of(story.bid)[:2], terms[story.bid["campaign"]]
        counts["bids of returning users"] += user in users
        users.add(user)
        if story.award and story.decision:
            delivery, reason = _delivery_in(story, own_terms), story.decision["reason"]
            counts["awards"] += 1
            counts[f"awards under {own_terms['mechanism']}"] += 1
            if reason == "not_delivered":
                reason = "given up" if delivery and not delivery.tasks else "lapsed"
            counts[reason.replace("_", " ")] += 1
            counts["paid on a confirmer's word"] += (
                "confirmed_by" in own_terms and story.decision["accepted"]
            )
            counts["deliveries from a wrong sender"] += bool(story.delivery and not delivery)
    for story, award, delivery, confirmed_at in _confirmed_deliveries(evidence):
        deadline, paid = deadline_of(award), bool(story.decision and story.decision["accepted"])
        if delivery.tasks and abs(deadline - confirmed_at) < _RACE_S:
            counts["races won" if paid else "races lost"] += 1
        counts["paid after a restart across the deadline"] += paid and any(
            start < confirmed_at < deadline < end for start, end in evidence.outages
        )
    return counts


def _confirmed_deliveries(evidence: Evidence) -> Iterator[tuple[Story, Json, Delivered, float]]:
    """Without those that the broker was made to forget, perhaps before the service had them."""
    terms = {each["campaign"]: each for each in evidence.terms}
    for story in evidence.stories:
        delivery = _delivery_in(story, terms[story.bid["campaign"]])
        if story.award and delivery and (at := delivery.confirmed_at) is not None:
            last = max([deadline_of(story.award), *(e for s, e in evidence.outages if s < at < e)])
            if not any(at - _BROKER_FORGETS_S < loss < last for loss in evidence.broker_losses):
                yield story, story.award, delivery, at


def _delivery_in(story: Story, terms: Json) -> Delivered | None:
    """One from the wrong sender is none."""
    delivery = story.delivery
    is_right = delivery and delivery.sender == terms.get("confirmed_by", story.gateway)
    return delivery if is_right else None


def _due(award: Json, delivery: Delivered | None) -> Ending:
    forfeits = award["tasks"]
    missed = forfeits.keys() - (delivery.tasks if delivery else ())
    if len(missed) == len(forfeits):
        return _LAPSED
    whole = Decimal(award["payment"])
    rest = max(Decimal(), whole - sum(Decimal(forfeits[task]) for task in missed))
    return "partly_delivered" if missed else "delivered", rest.quantize(whole, ROUND_FLOOR)


def _ending_of(decision: Json) -> Ending:
    return decision["reason"], Decimal(decision["payment"]) if decision["accepted"] else None
