"""A shard's campaigns in memory, and the batch that their changes are gathered into."""

import asyncio
from collections.abc import Sequence
from functools import partial
from typing import assert_never

import structlog

from streamauction.auction.bids import BidKey
from streamauction.auction.events import (
    Awarded,
    BidEvent,
    Closed,
    Closing,
    Decided,
    DecisionEvent,
    DeliveredLate,
    Event,
    Held,
    PublicChange,
    QuietEvent,
)
from streamauction.auction.machine import Machine
from streamauction.auction.phases import Phase
from streamauction.auction.state import CampaignState
from streamauction.brokers.interface import Batch, Outbound, Shard
from streamauction.errors import RefusedError
from streamauction.journal.store import DamagedSnapshotError
from streamauction.messages.replies import Receipt
from streamauction.messages.streams import Stream
from streamauction.monitoring.page_views import LATEST_DECISIONS, PageView, PageViews
from streamauction.offload import in_background
from streamauction.service.announcements import announcement_of
from streamauction.service.snapshots import SnapshotSchedule, snapshots_of

_WAITERS_PER_BID_MAX = 8
_MANY_TASKS = 4000
_PLOTS_MAX = 50
_EVENTS_AT_ONCE = 2000

log = structlog.get_logger()


class ShardState:
    def __init__(self, shard: Shard) -> None:
        self.shard = shard
        self.machines: dict[str, Machine] = {}
        self.batch = Batch()
        self.views = PageViews()
        self.found_at_ms: dict[str, int] = {}
        """The time of each open campaign as it was restored."""
        self.time_stands_ms: dict[str, int] = {}
        """For this batch, just before an award would lapse whose delivery may be unread."""
        self._snapshots = SnapshotSchedule()
        self._recalled: dict[BidKey, BidEvent] = {}
        self._uncommitted: dict[BidKey, BidEvent] = {}
        self._waiters: dict[BidKey, list[str]] = {}
        """Who has asked after an undecided bid, and so also gets its answer."""
        self._to_announce: dict[str, None] = {}

    async def restore(self, campaign: str, now_ms: int) -> None:
        """It yields often, as keep-alives must go on however large the campaign is."""
        journal = self.shard.journal
        try:
            origin, events = journal.recovery(campaign)
        except DamagedSnapshotError:
            log.warning("a snapshot is damaged; starting from the events", campaign=campaign)
            self.batch.snapshots[campaign] = None
            if journal.last_event(campaign) is None:
                return  # The damage is in its name.
            origin, events = journal.recovery(campaign, from_start=True)
        restore = partial(CampaignState.restore, origin)
        is_large = not isinstance(origin, Closed) and origin.settings.task_count > _MANY_TASKS
        state = await in_background(restore) if is_large else restore()
        # A snapshot has the plots until its own time, and the events tell the rest.
        plots = PageView(state.live) if state.live and len(self.views) < _PLOTS_MAX else None
        for count, event in enumerate(events):
            if plots:
                plots.fill_history(state, event.time_ms, now_ms)
            state.replay(event)
            if not count % _EVENTS_AT_ONCE:
                await asyncio.sleep(0)
        self.add(state)
        if state.live:
            if plots:
                plots.fill_history(state, now_ms, now_ms)
            self.found_at_ms[campaign] = state.now_ms
            self._snapshots.follow(state, origin.number)
            # Else an idle campaign of format 1, which has none, would be replayed at every start.
            self.batch.snapshots |= self._snapshots.take_due([state])
            self.views.note(journal.latest_decisions(campaign, LATEST_DECISIONS))

    def add(self, state: CampaignState) -> Machine:
        machine = self.machines[state.settings.campaign] = Machine(state, self._add_to_batch)
        if state.live:
            self.views[machine.name] = PageView(state.live)
        return machine

    def machine_of(self, campaign: str) -> Machine:
        machine = self.machines.get(campaign)
        if machine is None:
            raise RefusedError("unknown_campaign", "no campaign has this name", campaign)
        return machine

    def time_for(self, campaign: str, now_ms: int) -> int:
        return min(now_ms, self.time_stands_ms.get(campaign, now_ms))

    async def recall(self, keys: Sequence[BidKey]) -> None:
        """Find out, all at once, which of these bids came in an earlier batch."""
        self._recalled = await self.shard.recall(list(dict.fromkeys(keys))) if keys else {}

    def latest_of(self, key: BidKey) -> BidEvent | None:
        """What has last happened to a bid, of those that were last recalled."""
        return self._uncommitted.get(key) or self._recalled.get(key)

    def answer_again(self, latest: BidEvent, sender: str) -> None:
        """Tell whoever repeats a bid how it stands, and later its answer if it has none yet."""
        is_sealed = isinstance(latest, Held) and latest.phase == Phase.COLLECTING
        if is_sealed or not isinstance(latest, Held):
            self.batch.answers.append(_reply(latest, sender))
        has_heard = is_sealed or isinstance(latest, Awarded)
        if not isinstance(latest, DecisionEvent) and not (
            has_heard and sender == latest.bid.gateway
        ):
            self.answer_later(latest, sender)

    def answer_later(self, latest: BidEvent, sender: str) -> None:
        waiters = self._waiters.setdefault(latest.bid.key(latest.campaign), [])
        if len(waiters) < _WAITERS_PER_BID_MAX:
            waiters.append(sender)

    def finish_batch(self) -> list[Machine]:
        """Add what follows from the batch as a whole. Returns the campaigns that it changes."""
        batch = self.batch
        names = dict.fromkeys([event.campaign for event in batch.events])
        changed = [self.machines[name] for name in names]
        batch.owed += [announcement_of(self.machines[name].state) for name in self._to_announce]
        if (due := self.shard.snapshots_due(names)) is None:
            batch.snapshots |= self._snapshots.take_due([machine.state for machine in changed])
        else:
            known = self.machines.keys() & due
            batch.snapshots |= snapshots_of([self.machines[name].state for name in known])
        self._to_announce.clear()
        return changed

    def committed(self) -> None:
        self.views.note(self.batch.events)
        self._uncommitted.clear()
        self.batch = Batch()

    def _add_to_batch(self, event: Event) -> None:
        """With the messages that it calls for."""
        batch = self.batch
        batch.events.append(event)
        if type(event) is Decided:  # Nearly all are, so these take the shortest way.
            key, gateway = event.bid.key(event.campaign), event.bid.gateway
            self._uncommitted[key] = event
            batch.owed.append(
                Outbound(Stream.DECISIONS, gateway, event.campaign, event.body.encode())
            )
            if self._waiters and key in self._waiters:
                self._answer_waiters(key, event)
        elif isinstance(event, BidEvent):
            key, gateway = event.bid.key(event.campaign), event.bid.gateway
            self._uncommitted[key] = event
            if not isinstance(event, Held):
                batch.owed.append(_reply(event, gateway))
                if self._waiters and key in self._waiters:
                    self._answer_waiters(key, event)
            elif event.phase == Phase.COLLECTING:
                batch.answers.append(_reply(event, gateway))
        elif isinstance(event, Closed):
            batch.owed.append(Outbound(Stream.SUMMARIES, "", event.campaign, event.body.encode()))
            batch.snapshots[event.campaign] = None
            self._to_announce[event.campaign] = None
        elif isinstance(event, PublicChange):
            self._to_announce[event.campaign] = None
        elif isinstance(event, Closing):
            if self.machines[event.campaign].state.settings.deliver_within_ms:
                self._to_announce[event.campaign] = None
        elif not isinstance(event, QuietEvent | DeliveredLate):
            assert_never(event)

    def _answer_waiters(self, key: BidKey, event: BidEvent) -> None:
        waiters = self._waiters.pop(key)
        self.batch.answers += [_reply(event, waiter) for waiter in waiters]
        if isinstance(event, Awarded) and (others := {*waiters} - {event.bid.gateway}):
            self._waiters[key] = sorted(others)


def _reply(event: BidEvent, address: str) -> Outbound:
    if isinstance(event, Held):
        receipt = Receipt(campaign=event.campaign, user=event.bid.user)
        return Outbound(Stream.RECEIPTS, address, event.campaign, receipt.encode())
    stream = Stream.RECEIPTS if isinstance(event, Awarded) else Stream.DECISIONS
    return Outbound(stream, address, event.campaign, event.body.encode())
