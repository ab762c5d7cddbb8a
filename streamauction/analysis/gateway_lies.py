"""The lies that one gateway can tell, each as a change to an honest trace."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from streamauction.analysis.play import Outcome
from streamauction.analysis.scene import LIAR
from streamauction.analysis.trace import Move, Offer, Trace
from streamauction.auction.bids import TakenBid
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages.limits import AMOUNT_MINOR_MAX, ARRIVAL_TASKS_MAX

_GRAB_AT = 0.4
"""How far through the trace the bid on every task comes."""
_ABSURD_BIDS = 10
_ABSURD_FACTOR = 1000
_LOSING_FACTOR = 10
_PIECES_MAX = 1000
"""Or as many as the honest bids, if those are more. It bounds the time of a run."""
_OVERBID_FACTORS = (1.25, 1.5, 2)

Teller = Callable[[Outcome], Iterable[list[Move]]]
"""From the honest outcome, the moves for each way to tell the lie. The liar picks the best."""


class GatewayLie(NamedTuple):
    title: str
    tell: Teller
    remedies: Sequence[tuple[str, ...]]
    """Sets of terms to try against it, the mildest first."""
    liars_share: float = 0.1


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
    count, size = trace.outline.task_count, largest_bid(trace)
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
        return [offer._replace(bid=replace(offer.bid, tasks=padded.get(offer, offer.bid.tasks)))]

    yield _rewritten(trace, pad)


def _stolen_names(honest: Outcome) -> Iterator[list[Move]]:
    def forestall(number: int, offer: Offer) -> list[Offer]:
        if number % 2 or offer.bid.gateway == LIAR:
            return [offer]
        bid = replace(offer.bid, gateway=LIAR, amount=_absurd(honest.trace, offer.bid.tasks))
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
            move._replace(bid=replace(move.bid, amount=int(move.bid.amount * factor)))
            if isinstance(move, Offer) and move.bid.gateway == LIAR
            else move
            for move in honest.trace.moves
        ]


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
}


def largest_bid(trace: Trace) -> int:
    return max(1, *(len(offer.bid.tasks) for offer in trace.offers))


def _all_tasks(trace: Trace) -> Tasks:
    return tuple(range(min(trace.outline.task_count, ARRIVAL_TASKS_MAX)))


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
