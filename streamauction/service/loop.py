"""The loop that serves one shard: receive, decide, commit."""

import asyncio
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from operator import attrgetter

from streamauction.brokers.interface import Inbound, Outbound, Shard
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival
from streamauction.messages.campaign import Campaign
from streamauction.messages.parsing import parse_arrival
from streamauction.messages.replies import ErrorReply
from streamauction.messages.streams import Stream
from streamauction.service import requests
from streamauction.service.desk import Desk, announcement_of
from streamauction.service.monitor import Monitor
from streamauction.service.slow_steps import SlowSteps

# Few enough parsed arrivals to stay in the processor's cache until they are decided.
_SLICE = 128
# The wall clock may jump, so a far deadline is looked at again this often.
_SLEEP_MAX_S = 5.0


@dataclass(frozen=True)
class Auctioneer:
    campaigns: Sequence[Campaign]
    """Opened at the start, by whichever shard owns each."""
    retention_ms: int
    now_ms: Callable[[], int]
    monitor: Monitor

    async def run_shard(self, shard: Shard) -> None:
        await _ShardLoop(self, shard).run()


class _ShardLoop:
    def __init__(self, auctioneer: Auctioneer, shard: Shard) -> None:
        self._campaigns = auctioneer.campaigns
        self._now_ms = auctioneer.now_ms
        self._monitor = auctioneer.monitor
        self._shard = shard
        self._desk = Desk(shard, auctioneer.retention_ms)
        self._slow_steps = SlowSteps(shard.wake)
        self._alarm: asyncio.TimerHandle | None = None

    async def run(self) -> None:
        try:
            with self._monitor.restoring():
                await self._restore()
            with self._monitor.watching(self._desk):
                await self._commit(asyncio.get_running_loop().time())
                while True:
                    await self._slow_steps.push_back()
                    await self._step(await self._shard.receive(self._shard.batch_max))
        finally:
            self._slow_steps.abandon()
            if self._alarm:
                self._alarm.cancel()

    async def _restore(self) -> None:
        desk = self._desk
        for name in self._shard.journal.campaigns():
            await desk.restore(name, self._now_ms())
        for campaign in self._campaigns:
            if self._shard.owns(campaign.campaign):
                await requests.open_campaign(desk, campaign, self._now_ms())
        for machine in desk.machines.values():
            self._slow_steps.attend(machine)

    async def _step(self, messages: Sequence[Inbound]) -> None:
        desk, shard, now_ms = self._desk, self._shard, self._now_ms()
        started = asyncio.get_running_loop().time()
        desk.batch.handled = messages
        for inbound in messages:
            if inbound.stream is Stream.RESEND:
                requests.resend(desk, inbound)
        if shard.lost_announcements:
            shard.lost_announcements = False
            desk.batch.answers += [announcement_of(m) for m in desk.machines.values() if m.bidding]
        desk.pass_time(now_ms)
        # More than a batch can add, so that the bids held for a campaign drain under any load.
        self._slow_steps.advance(2 * shard.batch_max)
        for start in range(0, len(messages), _SLICE):
            await self._handle(messages[start : start + _SLICE], now_ms)
        await self._commit(started)

    async def _handle(self, messages: Sequence[Inbound], now_ms: int) -> None:
        desk, shard = self._desk, self._shard
        arrivals = [_read_arrival(inbound) for inbound in messages]
        desk.expect([arrival for arrival in arrivals if isinstance(arrival, Arrival)])
        for inbound, arrival in zip(messages, arrivals, strict=True):
            if isinstance(arrival, RefusedError):
                self._refuse(arrival, inbound)
            elif arrival is not None:
                if not shard.has_history(arrival.campaign):
                    await self._load_history(arrival, now_ms)
                self._take(arrival, inbound, now_ms)
            elif inbound.stream is Stream.CONTROL:
                await requests.obey(desk, inbound, now_ms)

    async def _load_history(self, arrival: Arrival, now_ms: int) -> None:
        with suppress(RefusedError):  # Past the retention time, an error needs no history.
            self._desk.check_retention(self._desk.machine_of(arrival.campaign), arrival, now_ms)
            await self._shard.load_history(arrival.campaign)

    def _take(self, arrival: Arrival, inbound: Inbound, now_ms: int) -> None:
        desk, shard, name = self._desk, self._shard, arrival.campaign
        if name not in desk.machines and not shard.owns(name):
            desk.batch.forwards.append((name, inbound))
            return
        try:
            machine = desk.machine_of(name, arrival.user)
            if machine.bidding is None:
                desk.check_retention(machine, arrival, now_ms)
            desk.submit(machine, arrival, inbound, now_ms)
        except RefusedError as refusal:
            self._refuse(refusal, inbound)

    def _refuse(self, refusal: RefusedError, inbound: Inbound) -> None:
        body = ErrorReply.of(refusal).encode()
        self._desk.batch.answers.append(
            Outbound(Stream.ERRORS, inbound.sender, refusal.campaign, body)
        )
        self._monitor.refused(refusal, inbound.sender)

    async def _commit(self, started: float) -> None:
        desk, loop = self._desk, asyncio.get_running_loop()
        batch = desk.batch
        await self._shard.commit(batch)
        desk.committed()
        changed = dict.fromkeys(map(attrgetter("campaign"), batch.entries))
        held = Counter([entry.campaign for entry in batch.entries if entry.kind == "held"])
        machines = [desk.machines[name] for name in changed]
        for machine in machines:
            self._slow_steps.attend(machine, held[machine.standing.campaign])
        self._monitor.committed(batch, machines, loop.time() - started)
        if self._alarm:
            self._alarm.cancel()
        if (deadline_ms := desk.next_deadline_ms) is not None:
            delay_s = min((deadline_ms - self._now_ms()) / 1000, _SLEEP_MAX_S)
            self._alarm = loop.call_later(delay_s, self._shard.wake)


def _read_arrival(inbound: Inbound) -> Arrival | RefusedError | None:
    try:
        return parse_arrival(inbound.payload) if inbound.stream is Stream.ARRIVALS else None
    except RefusedError as refusal:
        # A fresh one, whose traceback does not keep the parsed message alive for the whole batch.
        return RefusedError(*refusal.args)
