"""The facts of a campaign's life. The journal stores them, and recovery applies them again.

A bid's life, where `Held` is only for a bid that must wait:

    [Held] ─┬─ Decided                    a loss, or a win that is paid on its promise
            └─ Awarded ─┬─ Delivered      paid, less the forfeits
                        ├─ Lapsed         no delivery came in time
                        └─ Voided         by the operator

The tags and the order of the fields are the stored format: add fields at the end, with defaults.
"""

from typing import assert_never

from msgspec import Struct

from streamauction.auction import inputs
from streamauction.auction.bids import BidKey, TakenBid, without
from streamauction.auction.command_log import CommandRecord
from streamauction.auction.market import TaskChanges, in_amounts
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.totals import Totals
from streamauction.mechanisms.rule import Built, Memo
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages import control
from streamauction.messages.campaign import Amendment


class _Event(Struct, frozen=True, array_like=True, gc=False):
    campaign: str
    number: int
    """Counts the campaign's events from 1, without gaps."""
    time_ms: int
    """When it happened or, for a message that was held, when that came."""


class Opened(_Event, frozen=True, tag="opened"):
    terms: str
    settings: CampaignSettings

    @property
    def task_changes(self) -> TaskChanges:
        return {}


class Amended(_Event, frozen=True, tag="amended"):
    settings: CampaignSettings


class TasksChanged(_Event, frozen=True, tag="tasks changed"):
    changes: TaskChanges


class FinalTerms(_Event, frozen=True, tag="final terms"):
    """It comes before `Closed` if the tasks have changed, so that one record tells the terms."""

    terms: str
    task_changes: TaskChanges


class Commanded(_Event, frozen=True, tag="commanded"):
    """An operator's command has been answered, and must never take effect again."""

    record: CommandRecord


class Paused(_Event, frozen=True, tag="paused"):
    pass


class Resumed(_Event, frozen=True, tag="resumed"):
    pass


class Interrupted(_Event, frozen=True, tag="interrupted"):
    """Deliveries could not be heard until now, so the open awards get some more time."""


class ClockSetBack(_Event, frozen=True, tag="clock set back"):
    """The one event that may be earlier than those before it and take the campaign's time along."""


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
    settings: CampaignSettings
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


class DeliveredLate(_Event, frozen=True, tag="delivered late"):
    """Its award had lapsed. It may come after `Closed`."""

    user: str
    offer: str | None
    sender: str
    seq: int
    """Of the campaign's latest decision, as a closed campaign is restored from its last event."""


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
    value: int | None = None
    """Of the bid's tasks by themselves. It and the next two explain the decision without a replay.
    It is None for a bid that was turned away, and before format 3."""
    added_value: int | None = None
    """Beside the wins that then stood. It is kept only where it may be why the bid lost."""
    capped_by: str | None = None
    """The budget or limit at which the price stopped."""


class Awarded(_Judged, frozen=True, tag="awarded"):
    reserved: int
    """What a full delivery is paid."""
    worth: int
    forfeits: tuple[int, ...]
    """For each of the bid's tasks, in `FINE` units."""
    deliver_by_ms: int
    capped_by: str | None = None

    def made_ms(self, settings: CampaignSettings) -> int:
        """Later than the bid's `time_ms` if it was held. `settings` is as it then stood."""
        return self.deliver_by_ms - (settings.deliver_within_ms or 0)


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
PublicChange = Opened | Amended | TasksChanged | Paused | Resumed
"""Gateways are told of each in a new announcement. It concerns no bid, and moves no money."""
QuietEvent = (
    DeliveryHeld
    | Commanded
    | Interrupted
    | ClockSetBack
    | ObservationEnded
    | StepFinished
    | FinalTerms
)
"""Nobody is told of it, no bid is looked up by it, and it moves no money."""
Event = BidEvent | DeliveredLate | PublicChange | QuietEvent | Closing | Closed
StoredTerms = Opened | FinalTerms


def cause_of(event: Event, settings: CampaignSettings) -> tuple[inputs.Cause, int]:
    """The input that leads to an event, and its time. `settings` is as it stood before."""
    cause: inputs.Cause
    match event:
        case Awarded(was_held=True):
            return inputs.Release(1), event.made_ms(settings)
        case Decided(was_held=True) | Delivered(was_held=True):
            cause = inputs.Release(1)
        case Decided() | Awarded() | Held():
            cause = event.bid
        case Delivered(bid=bid):
            tasks, sender = without(bid.tasks, event.missed), settings.confirmed_by or bid.gateway
            cause = inputs.TakenDelivery(bid.key(event.campaign), tasks, sender)
        case DeliveryHeld():
            key = BidKey(event.campaign, event.user, event.offer)
            cause = inputs.TakenDelivery(key, event.tasks, event.sender)
        case DeliveredLate():
            key = BidKey(event.campaign, event.user, event.offer)
            cause = inputs.LateDelivery(key, event.sender)
        case Commanded():
            cause = event.record
        case TasksChanged():
            values = in_amounts(event.changes, settings.decimals)
            cause = control.Amend(Amendment.model_construct(tasks=values))
        case ClockSetBack():
            cause = inputs.SetBack()
        case Voided():
            cause = control.Void(event.bid.user, event.bid.offer)
        case Amended():
            cause = control.Amend(Amendment(**event.settings.terms_changed_from(settings)))
        case Paused():
            cause = control.Pause()
        case Resumed():
            cause = control.Resume()
        case Closing():
            cause = control.Close()
        case Opened():
            cause = inputs.Open()
        case Interrupted():
            cause = inputs.Outage()
        case StepFinished():
            cause = inputs.Adopt(event.built)
        case Lapsed() | ObservationEnded() | FinalTerms() | Closed():
            cause = inputs.Tick()
        case _:
            assert_never(event)
    return cause, event.time_ms
