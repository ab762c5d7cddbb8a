"""SMART, as published: screen, replace users by better rivals, drop those who do not pay off.

It is not truthful: a user can gain by bidding itself out of the screen and returning as a rival.
"""

from collections.abc import Sequence

from streamauction.mechanisms.gains import Gains
from streamauction.mechanisms.indexed_gains import gains_for
from streamauction.mechanisms.m_sensing import entry_prices, screen
from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.rule import Allocation, Bid
from streamauction.mechanisms.valuation import Valuation


def smart(valuation: Valuation, bids: Sequence[Bid]) -> Allocation:
    return Allocation(_run(valuation, PackedBids(bids), exact_payments=True), "smart")


def smart_winners(valuation: Valuation, bids: PackedBids) -> list[int]:
    """Who wins, in arrival order. This is quicker than finding what they are paid."""
    return list(_run(valuation, bids, exact_payments=False))


def _run(valuation: Valuation, bids: PackedBids, *, exact_payments: bool) -> dict[int, int]:
    gains = gains_for(valuation, bids)
    screened = screen(gains)
    stayed, joined = _meet_rivals(gains, screened)

    limits = stayed
    if gains.diminishing and not exact_payments:
        # Drops only raise the others' worth, so whoever pays off at its limit is safe.
        limits = {user: most for user, most in stayed.items() if most >= gains.worth_within(user)}
    payments = stayed | joined | entry_prices(gains.emptied(), screened, limits)

    kept = {}
    for user, payment in sorted(payments.items()):
        if gains.worth_within(user) > payment:
            kept[user] = payment
        else:
            gains.remove(user)
    return kept


def _meet_rivals(gains: Gains, screened: list[int]) -> tuple[dict[int, int], dict[int, int]]:
    """Return the most that each staying user is paid, and what each joining rival is paid.

    Both are the user's worth less its rival's gain: the paper's gamma, where there is a rival.
    """
    stayed, joined = {}, {}
    for user in screened:
        gains.remove(user)
        worth, bid = gains.worth(user), gains.amounts[user]
        rival = gains.best(without=user)
        most = worth - rival[1] if rival else worth
        if worth > bid and most >= bid:
            stayed[user] = most
            gains.add(user)
        elif rival:
            newcomer = rival[0]
            runner_up = gains.best(without=newcomer)
            joined[newcomer] = gains.worth(newcomer) - (runner_up[1] if runner_up else 0)
            gains.add(newcomer)
    return stayed, joined
