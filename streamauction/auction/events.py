"""The facts of a campaign's life. The journal stores them, and recovery applies them again.

A bid's life, where `Held` is only for a bid that must wait:

    [Held] ─┬─ Decided                    a loss, or a win that is paid on its promise
            └─ Awarded ─┬─ Delivered      paid, less the forfeits
                        ├─ Lapsed         no delivery came in time
                        └─ Voided         by the operator

The tags and the order of the fields are the stored format: add fields at the end, with defaults.
"""

from msgspec import Struct

from streamauction.auction.bids import TakenBid
from streamauction.auction.settings import Outline
from streamauction.auction.totals import Totals
from streamauction.mechanisms.rule import Built, Memo
from streamauction.mechanisms.valuation import Tasks


class _Event(Struct, frozen=True, array_like=True, gc=False):
    campaign: str
    number: int
    """Counts the campaign's events from 1, without gaps."""
    time_ms: int
    """When it happened or, for a message that was held, when that came."""


class Opened(_Event, frozen=True, tag="opened"):
    terms: str
    outline: Outline


class Amended(_Event, frozen=True, tag="amended"):
    outline: Outline


class Paused(_Event, frozen=True, tag="paused"):
    pass


class Resumed(_Event, frozen=True, tag="resumed"):
    pass


class Interrupted(_Event, frozen=True, tag="interrupted"):
    """Deliveries could not be heard until now, so the open awards get some more time."""


class ObservationEnded(_Event, frozen=True, tag="observed"):
    """At its deadline."""


class StepFinished(_Event, frozen=True, tag="built"):
    """The slow step of the `building` phase."""

    built: Built


class Closing(_Event, frozen=True, tag="closing"):
    """No more bids are taken."""


class Closed(_Event, frozen=True, tag="closed"):
    """Every bid that was taken has its decision."""

    body: str
    """The summary, as it is published."""
    outline: Outline
    totals: Totals


class Held(_Event, frozen=True, tag="held"):
    """A sealed bid, or one that came during a slow step."""

    bid: TakenBid
    phase: str


class DeliveryHeld(_Event, frozen=True, tag="delivery held"):
    """It waits its turn behind held bids, and is dropped if it then finds no open award."""

    user: str
    offer: str | None
    sender: str
    tasks: Tasks


class _Judged(_Event, frozen=True):
    bid: TakenBid
    was_held: bool
    phase: str
    rule: str
    price: int | None
    memo: Memo | None
    body: str
    """The decision or the award, as it is published."""


class Decided(_Judged, frozen=True, tag="decided"):
    seq: int
    payment: int | None


class Awarded(_Judged, frozen=True, tag="awarded"):
    reserved: int
    """What a full delivery is paid."""
    worth: int
    forfeits: tuple[int, ...]
    """For each of the bid's tasks, in `FINE` units."""
    deliver_by_ms: int

    def made_ms(self, outline: Outline) -> int:
        """Later than `time_ms`, which is the bid's, if the bid was held."""
        return self.deliver_by_ms - (outline.deliver_within_ms or 0)


class _AwardEnded(_Event, frozen=True):
    bid: TakenBid
    body: str
    """The decision, as it is published."""
    seq: int
    payment: int | None


class Delivered(_AwardEnded, frozen=True, tag="delivered"):
    sender: str
    was_held: bool
    missed: Tasks


class Lapsed(_AwardEnded, frozen=True, tag="lapsed"):
    pass


class Voided(_AwardEnded, frozen=True, tag="voided"):
    pass


AwardEnd = Delivered | Lapsed | Voided
DecisionEvent = Decided | AwardEnd
"""Each has a `seq`, a `payment` and a decision as its `body`. A bid has exactly one."""
BidEvent = DecisionEvent | Awarded | Held
Event = (
    BidEvent
    | DeliveryHeld
    | Opened
    | Amended
    | Paused
    | Resumed
    | Interrupted
    | ObservationEnded
    | StepFinished
    | Closing
    | Closed
)
