"""M-Sensing (Yang, Xue, Fang and Tang): a greedy screen, whose users win at their entry prices."""

from collections.abc import Mapping, Sequence

from streamauction.mechanisms.gains import Gains, Leader
from streamauction.mechanisms.indexed_gains import gains_for
from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.rule import Allocation, Bid
from streamauction.mechanisms.valuation import Valuation


def m_sensing(valuation: Valuation, bids: Sequence[Bid]) -> Allocation:
    gains = gains_for(valuation, PackedBids(bids))
    screened = screen(gains)
    prices = entry_prices(gains.emptied(), screened, dict.fromkeys(screened))
    return Allocation(dict(sorted(prices.items())), "m-sensing")


def screen(gains: Gains) -> list[int]:
    """Add the user with the largest gain while any gains, and return them in that order."""
    picked = []
    while leader := gains.best():
        picked.append(leader[0])
        gains.add(leader[0])
    return picked


def entry_prices(
    gains: Gains, screened: Sequence[int], limits: Mapping[int, int | None]
) -> dict[int, int]:
    """The entry price (the paper's beta) of each screened user in `limits`, cut to its limit.

    `gains` starts with nobody. A screen without a user runs as the real one up to that user's
    turn, and no candidate price before that turn is above its bid. So all share one pass.
    """
    prices: dict[int, int] = {}
    for user in screened:
        if len(prices) == len(limits):
            break
        if user in limits:
            with gains.trial():
                prices[user] = _entry_price(gains, user, limits[user])
        gains.add(user)
    return prices


def _entry_price(gains: Gains, user: int, limit: int | None) -> int:
    """Go on screening without `user`, making only the picks that can bear on its price.

    With diminishing returns the leader's gain only falls, so the best candidate prices come just
    before a neighbour's pick. Without them, `best_near` is `best` and every pick is made.
    """
    price = 0
    while True:
        worth = gains.worth(user)
        if gains.diminishing and worth <= price:
            return price
        leader = gains.best_near(user, without=user)
        price = max(price, worth - leader[1] if leader else worth)
        if limit is not None and price >= limit:
            return limit
        if leader is None:
            return price
        _pick_or_outdo(gains, leader, without=user)


def _pick_or_outdo(gains: Gains, contender: Leader, without: int) -> None:
    """Make picks until the contender is among them or has lost some of its gain.

    Whoever leads all its own neighbours will be picked with the gain it has, so it may go now.
    """
    chain = [contender]
    while chain:
        user, gain = chain[-1]
        if gains.worth(user) - gains.amounts[user] != gain:
            chain.pop()
        elif (stronger := gains.best_near(user, without)) and stronger[0] != user:
            chain.append(stronger)
        else:
            gains.add(user)
            chain.pop()
