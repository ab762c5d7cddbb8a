"""The lies that one gateway can tell, each as a change to an honest trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from operator import attrgetter
from random import Random
from typing import Any, NamedTuple, TypeGuard

from msgspec import structs

from streamauction.analysis.play import Outcome
from streamauction.analysis.trace import Change, Handover, Move, Offer, Trace
from streamauction.auction.bids import TakenBid
from streamauction.auction.settings import CampaignSettings
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages.campaign import Amendment, Limits
from streamauction.messages.durations import DAY_MS, MINUTE_MS
from streamauction.messages.limits import AMOUNT_MINOR_MAX, ARRIVAL_TASKS_MAX

LIAR = "liar"
_GATEWAYS = 10
"""How many there are taken to be, where a trace names none."""


def scene_of(trace: Trace, liars_share: float) -> Trace:
    """The liar is admitted, has that share of the users, and is honest so far.

    Each name gets its gateway's in front, so that `own_users` can be tried.
    """
    if trace.settings.deliver_within_ms is None or not trace.deliverable:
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
            return move._replace(key=structs.replace(move.key, user=renamed(move.key.user)))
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
    settings, moves = trace.settings, trace.moves
    timed_terms = (settings.observe_until_ms, settings.closes_ms, settings.refill_ms)
    if trace.is_timed or any(term is not None for term in timed_terms):
        return moves
    if any(isinstance(move, Handover) for move in moves):
        return moves
    return [move._replace(time_ms=move.time_ms + n * MINUTE_MS) for n, move in enumerate(moves)]


_GRAB_AT = 0.4
"""How far through the trace the bid on every task comes."""
_ABSURD_BIDS = 10
_ABSURD_FACTOR = 1000
_LOSING_FACTOR = 10
_PIECES_MAX = 1000
"""Or as many as the honest bids, if those are more. It bounds the time of a run."""
_OVERBID_FACTORS = (1.25, 1.5, 2)
_AWARDS_A_VISIT = (2, 4)
_EARLY_SHARE = 1 / 3
"""Of a day's bids."""

Teller = Callable[[Outcome], Iterable[list[Move]]]
"""From the honest outcome, the moves for each way to tell the lie. The liar picks the best."""


class GatewayLie(NamedTuple):
    title: str
    tell: Teller
    remedies: Sequence[tuple[str, ...]]
    """Sets of terms to try against it, the mildest first."""
    liars_share: float = 0.1
    applies: Callable[[CampaignSettings], bool] = lambda _: True
    """Whether a campaign has the terms that the lie abuses."""
    counts_visits: bool = False
    """Whether utility goes by the times of deliveries, as the books would flatter it."""


def _every_task(honest: Outcome) -> Iterator[list[Move]]:
    trace = honest.trace
    yield _inserted(trace, _GRAB_AT, [(_all_tasks(trace), 1)])


def _absurd_then_every_task(honest: Outcome) -> Iterator[list[Move]]:
    trace = honest.trace
    bids = [(o.bid.tasks, _absurd(trace, o.bid.tasks)) for o in trace.offers[:_ABSURD_BIDS]]
    yield _inserted(trace, 0, [*bids, (_all_tasks(trace), 1)])


def _every_task_first(honest: Outcome) -> Iterator[list[Move]]:
    yield _inserted(honest.trace, 0, [(_all_tasks(honest.trace), 0)])


def _every_task_in_pieces(honest: Outcome) -> Iterator[list[Move]]:
    trace = honest.trace
    count, size = trace.settings.task_count, largest_bid(trace)
    starts = range(0, count, size)[: max(_PIECES_MAX, len(trace.offers))]
    pieces = [tuple(range(start, min(start + size, count))) for start in starts]
    yield _inserted(trace, 0, [(piece, 0) for piece in pieces])


def _empty_bids(honest: Outcome) -> Iterator[list[Move]]:
    yield _inserted(honest.trace, 0, [((), 0)] * (len(honest.trace.offers) // 3))


def _losing_bids(honest: Outcome) -> Iterator[list[Move]]:
    def dear_copy(number: int, offer: Offer) -> list[Offer]:
        tasks = offer.bid.tasks
        amount = max(_LOSING_FACTOR * offer.bid.amount, honest.trace.valuation.value(tasks) + 1)
        return [_fake(number, tasks, amount, offer.time_ms), offer]

    yield _rewritten(honest.trace, dear_copy)


def _padding(honest: Outcome) -> Iterator[list[Move]]:
    """The liar's winners add as many tasks again, from those that were bought last."""
    trace, room = honest.trace, largest_bid(honest.trace)
    bought: dict[int, None] = {}
    padded: dict[Offer, Tasks] = {}
    for win in honest.wins:
        tasks = set(own := win.offer.bid.tasks)
        for task in reversed(bought) if win.offer.bid.gateway == LIAR else ():
            if len(tasks) >= min(2 * len(own), room):
                break
            tasks.add(task)
        padded[win.offer] = tuple(sorted(tasks))
        for task in win.sensed:
            bought[task] = bought.pop(task, None)

    def pad(_number: int, offer: Offer) -> list[Offer]:
        return [
            offer._replace(bid=structs.replace(offer.bid, tasks=padded.get(offer, offer.bid.tasks)))
        ]

    yield _rewritten(trace, pad)


def _stolen_names(honest: Outcome) -> Iterator[list[Move]]:
    def forestall(number: int, offer: Offer) -> list[Offer]:
        if number % 2 or offer.bid.gateway == LIAR:
            return [offer]
        bid = structs.replace(
            offer.bid, gateway=LIAR, amount=_absurd(honest.trace, offer.bid.tasks)
        )
        return [Offer(bid, offer.time_ms, ()), offer]

    yield _rewritten(honest.trace, forestall)


def _hoarding(honest: Outcome) -> Iterator[list[Move]]:
    """From the first win on, a new name bids nothing for each bid's tasks, just ahead of it."""
    start = honest.wins[0].place if honest.wins else 0

    def forestall(number: int, offer: Offer) -> list[Offer]:
        if number < start or offer.bid.gateway == LIAR:
            return [offer]
        return [_fake(number, offer.bid.tasks, 0, offer.time_ms), offer]

    yield _rewritten(honest.trace, forestall)


def _overbidding(honest: Outcome) -> Iterator[list[Move]]:
    for factor in _OVERBID_FACTORS:
        yield [
            move._replace(bid=structs.replace(move.bid, amount=int(move.bid.amount * factor)))
            if _is_the_liars_bid(move)
            else move
            for move in honest.trace.moves
        ]


def _one_visit(honest: Outcome) -> Iterator[list[Move]]:
    """A winner bids for its tasks again as they refill, and goes there once, at the last moment."""
    trace, name = honest.trace, honest.trace.settings.campaign
    wait_ms = (trace.settings.deliver_within_ms or 1) - 1
    sensed = {move.key: move.tasks for move in trace.moves if isinstance(move, Handover)}
    for count in _AWARDS_A_VISIT:
        moves: list[Move] = []
        for move in trace.moves:
            if not _is_the_liars_bid(move):
                if not (isinstance(move, Handover) and move.key.user.startswith(f"{LIAR}:")):
                    moves.append(move)
                continue
            key, offers = move.bid.key(name), [move._replace(senses=None)]
            moves.append(offers[0])
            if tasks := move.senses or sensed.get(key):
                for again in range(1, count):
                    bid = structs.replace(move.bid, offer=f"{key.offer}\0{again}", amount=0)
                    time_ms = move.time_ms + wait_ms * again // (count - 1)
                    offers.append(Offer(bid, time_ms, only_after=key))
                visit = [Handover(o.bid.key(name), tasks, move.time_ms + wait_ms) for o in offers]
                moves += [*offers[1:], *visit]
        yield sorted(moves, key=attrgetter("time_ms"))


def _steering(honest: Outcome) -> Iterator[list[Move]]:
    """The liar's users stay away every second day, or stay away or ask nothing early in each."""
    trace, early = honest.trace, set[Offer]()
    for _, of_a_day in groupby(trace.offers, lambda offer: offer.time_ms // DAY_MS):
        offers = list(of_a_day)
        early.update(offers[: int(_EARLY_SHARE * len(offers))])

    def asking_nothing(offer: Offer) -> Offer:
        return offer._replace(bid=structs.replace(offer.bid, amount=0))

    ways: list[Callable[[Offer], list[Offer]]] = [
        lambda offer: [offer] * (offer.time_ms // DAY_MS % 2),
        lambda offer: [] if offer in early else [offer],
        lambda offer: [asking_nothing(offer) if offer in early else offer],
    ]
    for way in ways:
        yield [
            changed
            for move in trace.moves
            for changed in (way(move) if _is_the_liars_bid(move) else [move])
        ]


def _is_the_liars_bid(move: Move) -> TypeGuard[Offer]:
    return isinstance(move, Offer) and move.bid.gateway == LIAR


_DELIVERY, _SIZE = ("deliver_within",), ("tasks_per_bid",)
_HOLD = ("deliver_within", "held_per_gateway")
_TARIFF_AND_HOLD = ("tariff", *_HOLD)
_AGAINST_A_GRAB = (_DELIVERY, _DELIVERY + _SIZE, _SIZE)

GATEWAY_LIES = {
    "every_task": GatewayLie("one bid on every task", _every_task, _AGAINST_A_GRAB),
    "absurd_then_every_task": GatewayLie(
        "the same after absurd bids", _absurd_then_every_task, (*_AGAINST_A_GRAB, _TARIFF_AND_HOLD)
    ),
    "every_task_first": GatewayLie(
        "0 for every task, first", _every_task_first, (_DELIVERY, _SIZE)
    ),
    "every_task_in_pieces": GatewayLie(
        "the same in small bids", _every_task_in_pieces, (_DELIVERY, _HOLD, _TARIFF_AND_HOLD)
    ),
    "empty_bids": GatewayLie("bids with no tasks", _empty_bids, (_SIZE,)),
    "losing_bids": GatewayLie("dear bids that lose", _losing_bids, (("tariff",),)),
    "padding": GatewayLie(
        "padding with bought tasks", _padding, (_DELIVERY, ("tariff",), ("tariff", *_DELIVERY))
    ),
    "stolen_names": GatewayLie("bids in others' names", _stolen_names, (("own_users",),)),
    "hoarding": GatewayLie("hoarding under many names", _hoarding, (_HOLD, _TARIFF_AND_HOLD)),
    "overbidding": GatewayLie("users overbid together", _overbidding, (("tariff",),), 0.3),
    "one_visit": GatewayLie(
        "several awards for one visit",
        _one_visit,
        (("edition",),),
        applies=lambda settings: bool(settings.refill_ms and settings.deliver_within_ms),
        counts_visits=True,
    ),
    "steering": GatewayLie(
        "steering the day's prices",
        _steering,
        (),
        0.3,
        applies=lambda settings: settings.mechanism == "tariff" and bool(settings.budget_per_day),
    ),
}


def lies_against(trace: Trace) -> dict[str, GatewayLie]:
    return {name: lie for name, lie in GATEWAY_LIES.items() if lie.applies(trace.settings)}


def largest_bid(trace: Trace) -> int:
    return max(1, *(len(offer.bid.tasks) for offer in trace.offers))


def _all_tasks(trace: Trace) -> Tasks:
    return tuple(range(min(trace.settings.task_count, ARRIVAL_TASKS_MAX)))


def _absurd(trace: Trace, tasks: Tasks) -> int:
    return min(_ABSURD_FACTOR * (trace.valuation.value(tasks) + 1), AMOUNT_MINOR_MAX)


def _fake(number: int, tasks: Tasks, amount: int, time_ms: int) -> Offer:
    """From a user who does not exist, and so senses nothing. No real name holds a NUL."""
    bid = TakenBid(f"{LIAR}:\0{number}", None, LIAR, min(amount, AMOUNT_MINOR_MAX), tasks, 0)
    return Offer(bid, time_ms, ())


def _inserted(trace: Trace, share: float, bids: Sequence[tuple[Tasks, int]]) -> list[Move]:
    place = trace.first_offers[int(share * len(trace.first_offers))]
    time_ms = trace.moves[place].time_ms
    fakes = [_fake(number, *bid, time_ms) for number, bid in enumerate(bids)]
    return [*trace.moves[:place], *fakes, *trace.moves[place:]]


def _rewritten(trace: Trace, rewrite: Callable[[int, Offer], list[Offer]]) -> list[Move]:
    moves: list[Move] = []
    offers = 0
    for move in trace.moves:
        if isinstance(move, Offer):
            moves += rewrite(offers, move)
            offers += 1
        else:
            moves.append(move)
    return moves
