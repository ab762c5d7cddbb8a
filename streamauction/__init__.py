"""A durable, truthful auctioneer for crowd-sensing.

The names here and in `streamauction.client` are the public API. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from streamauction.errors import RefusedError, StreamAuctionError

if TYPE_CHECKING:
    from streamauction.auction.library import Auction
    from streamauction.messages.arrival import Arrival, Delivery, Quote
    from streamauction.messages.campaign import Campaign, Readings
    from streamauction.messages.replies import Award, Decision, Price

__all__ = [
    "Arrival",
    "Auction",
    "Award",
    "Campaign",
    "Decision",
    "Delivery",
    "Price",
    "Quote",
    "Readings",
    "RefusedError",
    "StreamAuctionError",
]

# Loaded on first use, so that the command line starts quickly.
_HOMES = {
    "Arrival": "messages.arrival",
    "Auction": "auction.library",
    "Award": "messages.replies",
    "Campaign": "messages.campaign",
    "Decision": "messages.replies",
    "Delivery": "messages.arrival",
    "Price": "messages.replies",
    "Quote": "messages.arrival",
    "Readings": "messages.campaign",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
