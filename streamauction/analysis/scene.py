"""A trace with its users dealt to gateways, of which one may lie."""

from dataclasses import replace
from random import Random
from typing import Any

from msgspec import structs

from streamauction.analysis.trace import Change, Handover, Move, Offer, Trace
from streamauction.messages.campaign import Amendment, Limits

LIAR = "liar"
_GATEWAYS = 10
"""How many there are taken to be, where a trace names none."""
_MINUTE_MS = 60_000


def scene_of(trace: Trace, liars_share: float) -> Trace:
    """The liar is admitted, has that share of the users, and is honest so far.

    Each name gets its gateway's in front, so that `own_users` can be tried.
    """
    if trace.outline.deliver_within_ms is None or not trace.deliverable:
        trace = trace.all_delivering()
    gateways = {offer.bid.user: offer.bid.gateway for offer in reversed(trace.offers)}
    numbers = {name: number for number, name in enumerate(sorted(set(gateways.values())))}
    users = Random(0).sample(sorted(gateways), len(gateways))
    liars = round(liars_share * len(users))
    owners = dict.fromkeys(users[:liars], LIAR)
    for turn, user in enumerate(users[liars:]):
        named = gateways[user]
        owners[user] = f"g{numbers[named]}" if named else f"u{turn % (_GATEWAYS - 1)}"

    def renamed(user: str) -> str:
        return f"{owners.get(user, '')}:{user}"

    def dealt(move: Move) -> Move:
        if isinstance(move, Offer):
            user = move.bid.user
            bid = structs.replace(move.bid, user=renamed(user), gateway=owners[user])
            return move._replace(bid=bid)
        if isinstance(move, Handover):
            return move._replace(name=(renamed(move.name[0]), move.name[1]))
        if move.step.user is None:
            return move
        return move._replace(step=move.step.model_copy(update={"user": renamed(move.step.user)}))

    scene = replace(trace, moves=[dealt(move) for move in _with_times(trace)])
    return with_limits(scene, gateways=None)


def with_limits(trace: Trace, **limits: Any) -> Trace:
    """These limits hold from the opening, and outlast every amendment."""
    sets_any = any(limit is not None for limit in limits.values())

    def merged(own: Limits | None) -> Limits | None:
        return (own or Limits()).model_copy(update=limits) if own or sets_any else None

    def kept(move: Move) -> Move:
        changes = move.step.changes if isinstance(move, Change) else None
        if changes is None or "limits" not in changes.model_fields_set:
            return move
        assert isinstance(move, Change)
        changes = Amendment(**changes.given() | {"limits": merged(changes.limits)})
        return move._replace(step=move.step.model_copy(update={"changes": changes}))

    moves = [kept(move) for move in trace.moves] if trace.steps else trace.moves
    return replace(trace, moves=moves).under(limits=merged(trace.campaign.limits))


def _with_times(trace: Trace) -> list[Move]:
    """A minute apart, where there are none and the terms do not care, so that awards can lapse."""
    outline, moves = trace.outline, trace.moves
    timed_terms = (outline.observe_until_ms, outline.closes_ms, outline.refill_ms)
    if trace.is_timed or any(term is not None for term in timed_terms):
        return moves
    if any(isinstance(move, Handover) for move in moves):
        return moves
    return [move._replace(time_ms=move.time_ms + n * _MINUTE_MS) for n, move in enumerate(moves)]
