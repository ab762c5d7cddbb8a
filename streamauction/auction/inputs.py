"""All that can happen to a campaign. Each goes to `Machine.handle`, with its time."""

from msgspec import Struct

from streamauction.auction.bids import BidKey, TakenBid
from streamauction.auction.command_log import CommandRecord
from streamauction.mechanisms.rule import Built
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages.arrival import Delivery
from streamauction.messages.control import Action
from streamauction.messages.plain_bids import AnyBid


class Sent(Struct, frozen=True, gc=False):
    """A gateway's message as it came. If it is let in, it is a `TakenBid` or a `TakenDelivery`."""

    message: AnyBid | Delivery
    sender: str | None
    """Offline, None stands for the right one."""
    earlier: TakenBid | None
    """The bid that was taken under the same key, if any."""


class TakenDelivery(Struct, frozen=True):
    key: BidKey
    tasks: Tasks
    sender: str


class LateDelivery(Struct, frozen=True):
    """One that came after its award had lapsed. It changes nothing, but is kept for a dispute."""

    key: BidKey
    sender: str


class Open(Struct, frozen=True): ...


class Tick(Struct, frozen=True):
    """Time passes. Awards lapse at their own times, however seldom this comes."""


class Outage(Struct, frozen=True):
    """Time has passed in which no delivery could be heard. It costs no user its award."""


class SetBack(Struct, frozen=True):
    """The clock had run ahead. The campaign's own time goes back to the time of this input."""


class Adopt(Struct, frozen=True):
    """The result of `Machine.slow_step`."""

    built: Built


class Release(Struct, frozen=True):
    """Take up at most this many held messages, oldest first."""

    count: int


_Time = Open | Tick | Outage | SetBack
Cause = TakenBid | TakenDelivery | LateDelivery | Action | CommandRecord | _Time | Adopt | Release
"""An input as the journal tells it."""
Input = Sent | Cause
