"""The loop that serves one shard: receive, decide, commit."""

import asyncio
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import groupby, islice
from operator import attrgetter

from streamauction.auction.events import DeliveryHeld, Held
from streamauction.auction.inputs import Outage, SetBack
from streamauction.auction.machine import Machine
from streamauction.auction.state import CampaignState
from streamauction.brokers.interface import Inbound, Shard
from streamauction.errors import RefusedError
from streamauction.messages.campaign import Campaign
from streamauction.messages.money import currency_decimals, unknown_currency
from streamauction.messages.streams import Stream
from streamauction.monitoring.monitor import Monitor, ahead_ms
from streamauction.offload import in_background
from streamauction.service.announcements import announcement_of
from streamauction.service.clock import Clock
from streamauction.service.commands import Commands
from streamauction.service.fair_queue import FairQueue
from streamauction.service.gateways import GatewayInput
from streamauction.service.resending import resend
from streamauction.service.shard_state import ShardState
from streamauction.service.slow_steps import SlowSteps
from streamauction.service.timekeeper import Timekeeper

# Connections are read only while the loop waits, and others' messages must get in.
_READ_BETWEEN_TURNS_S = 0.01
_HELD = frozenset({Held, DeliveryHeld})


@dataclass(frozen=True)
class Auctioneer:
    campaigns: Sequence[Campaign]
    """Opened at the start, by whichever shard owns each."""
    retention_ms: int
    clock: Clock
    monitor: Monitor

    async def run_shard(self, shard: Shard) -> None:
        await _ShardLoop(self, shard).run()


class _ShardLoop:
    def __init__(self, auctioneer: Auctioneer, shard: Shard) -> None:
        self._campaigns = auctioneer.campaigns
        self._clock = auctioneer.clock
        self._now_ms = auctioneer.clock.now_ms
        self._monitor = auctioneer.monitor
        self._shard = shard
        self._state = state = ShardState(shard)
        self._gateways = GatewayInput(state, auctioneer.monitor, auctioneer.retention_ms)
        self._commands = Commands(state, shard.wake)
        self._slow_steps = SlowSteps(shard.wake)
        self._timekeeper = Timekeeper(state)
        self._queue = FairQueue(state, self._commands.read_ahead)
        self._quote_alarm: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        try:
            with ExitStack() as watched:
                with self._monitor.restoring():
                    await self._restore()
                    watched.enter_context(self._monitor.watching(self._state))
                    await self._commit(asyncio.get_running_loop().time())
                    self._check(self._state.machines.values())
                while True:
                    await self._slow_steps.push_back()
                    room = 0 if self._queue.is_full else self._shard.batch_max
                    await self._step(await self._shard.receive(room))
        finally:
            self._slow_steps.abandon()
            self._commands.abandon()
            self._timekeeper.stop()

    async def _restore(self) -> None:
        for name in self._shard.journal.campaigns():
            await self._state.restore(name, self._now_ms())
        self._meet_clock()
        for campaign in self._campaigns:
            if self._shard.owns(campaign.campaign):
                terms = self._with_stored_decimals(campaign)
                prepared = await in_background(partial(CampaignState.prepare, terms))
                await self._commands.open(terms, prepared, self._now_ms())
        for machine in self._state.machines.values():
            self._slow_steps.attend(machine)
            self._timekeeper.deadlines.watch(machine)

    def _meet_clock(self) -> None:
        machines = [machine for machine in self._state.machines.values() if machine.state.live]
        closes = (machine.state.settings.closes_ms for machine in machines)
        self._clock.meet_journal(
            [machine.state.now_ms for machine in machines], min(filter(None, closes), default=None)
        )
        now_ms = self._now_ms()
        for machine in machines:
            if ahead_ms(machine.state, now_ms) and self._clock.is_confirmed:
                machine.handle(SetBack(), now_ms)
            machine.handle(Outage(), now_ms)

    def _with_stored_decimals(self, campaign: Campaign) -> Campaign:
        """ISO 4217 may have withdrawn or changed the currency since the campaign opened."""
        if campaign.decimals is not None:
            return campaign
        machine = self._state.machines.get(campaign.campaign)
        if machine and machine.state.settings.currency == campaign.currency:
            return campaign.model_copy(update={"decimals": machine.state.settings.decimals})
        if currency_decimals(campaign.currency) is None:
            cause = f"{campaign.campaign}: currency: {unknown_currency(campaign.currency)}"
            raise RefusedError("malformed", cause, campaign.campaign)
        return campaign

    async def _step(self, messages: Sequence[Inbound]) -> None:
        state, shard, now_ms = self._state, self._shard, self._now_ms()
        loop = asyncio.get_running_loop()
        started = loop.time()
        for inbound in messages:
            if inbound.stream is Stream.RESEND:
                resend(state, inbound)
        if shard.lost_announcements:
            shard.lost_announcements = False
            still_open = [m.state for m in state.machines.values() if m.state.live]
            state.batch.answers += map(announcement_of, still_open)
        self._timekeeper.before_batch(now_ms, messages, self._queue.lanes)
        # More than a batch can add, so that the bids held for a campaign drain under any load.
        self._slow_steps.advance(2 * shard.batch_max, now_ms)
        self._commands.send_late_results()
        turns = self._queue.take(messages, now_ms)
        for time_ms, taken in turns:
            for stream, run in groupby(taken, attrgetter("stream")):
                await self._handle(stream, list(run), time_ms)
        self._gateways.shed(self._queue.quotes.to_shed(now_ms))
        if surplus := self._queue.take_surplus(now_ms):
            await self._handle(Stream.ARRIVALS, surplus, now_ms)
        self._timekeeper.after_batch(now_ms, self._queue.lanes)
        state.batch.handled = [inbound for turn in turns for inbound in turn.messages]
        state.batch.unfinished = self._queue.unfinished_steps
        await self._commit(started)
        if self._queue.has_work:
            await asyncio.sleep(_READ_BETWEEN_TURNS_S)
            shard.wake()
        elif self._queue.quotes.waiting:
            # Not a sleep, which would slow the reading of a flood.
            if self._quote_alarm:
                self._quote_alarm.cancel()
            self._quote_alarm = loop.call_later(_READ_BETWEEN_TURNS_S, shard.wake)

    async def _handle(self, stream: Stream, messages: list[Inbound], now_ms: int) -> None:
        if stream is Stream.ARRIVALS:
            unhandled = iter(messages)
            while some := list(islice(unhandled, self._shard.recall_max)):
                await self._gateways.handle(some, now_ms)
        elif stream is Stream.CONTROL:
            for inbound in messages:
                await self._commands.handle(inbound, now_ms)

    async def _commit(self, started: float) -> None:
        state, batch = self._state, self._state.batch
        changed = state.finish_batch()
        await self._shard.commit(batch)
        state.committed()
        held = Counter([event.campaign for event in batch.events if type(event) in _HELD])
        for machine in changed:
            self._slow_steps.attend(machine, held[machine.name])
            self._timekeeper.deadlines.watch(machine)
        self._monitor.committed(batch, changed, asyncio.get_running_loop().time() - started)
        self._check(changed)
        self._timekeeper.set_alarm(self._now_ms())

    def _check(self, machines: Iterable[Machine]) -> None:
        now_ms = self._now_ms()
        for machine in machines:
            self._monitor.check(machine, self._state.views.get(machine.name), now_ms)
