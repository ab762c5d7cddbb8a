"""M-Sensing (Yang, Xue, Fang and Tang): the screened users win, at their entry prices."""

from collections.abc import Sequence

from streamauction.mechanisms.indexed_gains import gains_for
from streamauction.mechanisms.packed import PackedBids
from streamauction.mechanisms.rule import Allocation, Bid
from streamauction.mechanisms.screening import entry_prices, screen
from streamauction.mechanisms.valuation import Valuation


def m_sensing(valuation: Valuation, bids: Sequence[Bid]) -> Allocation:
    gains = gains_for(valuation, PackedBids(bids))
    screened = screen(gains)
    prices = entry_prices(gains.emptied(), screened, dict.fromkeys(screened))
    return Allocation(dict(sorted(prices.items())), "m-sensing")
