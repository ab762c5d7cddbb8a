"""A campaign run in memory, where a trace brings its own clock and slow steps run in line."""

from datetime import datetime
from typing import assert_never

from msgspec.structs import replace

from streamauction.auction.bids import BidKey, TakenBid
from streamauction.auction.events import Awarded, Decided, Event, Held
from streamauction.auction.inputs import Adopt, Open, Outage, Release, Sent, SetBack, Tick
from streamauction.auction.machine import Machine
from streamauction.auction.market import ValueFunction
from streamauction.auction.quotes import price_of
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival, Delivery, Quote
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import Close, Step, TraceLine, action_of
from streamauction.messages.limits import SEALED_BIDS_MAX
from streamauction.messages.moments import FIRST_MS, LAST_MS, to_ms
from streamauction.messages.plain_bids import PlainBid
from streamauction.messages.replies import Price

_TakesBid = Decided | Awarded | Held


class OfflineRun:
    """A line with no time comes when the one before it did.

    Methods return the events since the last that were returned. Those that time brought before a
    refused line therefore come with the next.
    """

    def __init__(
        self, campaign: Campaign, value: ValueFunction | None = None, *, is_stored: bool = False
    ) -> None:
        self._fresh: list[Event] = []
        self._taken: dict[BidKey, TakenBid] = {}
        self.state = CampaignState.prepare(campaign, value)
        self.machine = Machine(self.state, self._keep, is_stored=is_stored)
        self._now_ms: int | None = None
        self._holding = False

    def feed(self, line: TraceLine | PlainBid) -> list[Event]:
        """A repeat causes nothing, and neither does a quote."""
        machine = self.machine
        try:
            if line.campaign != machine.name:
                cause = f"the campaign is {machine.name!r}, not {line.campaign!r}"
                raise RefusedError("unknown_campaign", cause)
            match line:
                case PlainBid() | Arrival() | Delivery():
                    earlier = self._taken.get(machine.key_of(line))
                    machine.handle(Sent(line, line.gateway, earlier), self._clock(line.time))
                case Step():
                    self._take_step(line)
                case Quote():
                    pass
                case _:
                    assert_never(line)
        except RefusedError as refusal:
            user, offer = getattr(line, "user", None), getattr(line, "offer", None)
            offer = self.state.settings.offer_of(offer or None)
            raise RefusedError(refusal.code, refusal.message, line.campaign, user, offer) from None
        return self._caused()

    def quote(self, quote: Quote) -> Price:
        return price_of(self.machine, quote, quote.gateway or "", self._clock(quote.time))

    def pass_time(self, time: datetime | None) -> list[Event]:
        self.machine.handle(Tick(), self._clock(time))
        return self._caused()

    def close(self) -> list[Event]:
        """The trace has ended, so no more deliveries come and the open awards lapse."""
        end_trace(self.machine, self._clock(None) if self.state.number else self._open(0))
        return self._caused()

    def _take_step(self, step: Step) -> None:
        machine = self.machine
        if step.type == "open" and step.time and not self.state.number:
            machine.handle(Open(), to_ms(step.time))
        if step.type == "outage" and step.since:
            self._clock(step.since)
        if step.type == "hold":
            self._holding = True
        elif step.type == "release" and self._holding:
            if build := machine.slow_step():
                machine.handle(Adopt(build()), self.state.now_ms)
            machine.handle(Release(step.count), self._clock(step.time))
            self._holding = machine.can_release
        else:
            take_step(machine, step, self._clock(step.time))

    def _clock(self, time: datetime | None) -> int:
        if time is not None:
            now_ms = to_ms(time)
            # Any later, an award's deadline could not be written.
            last_ms = LAST_MS - (self.state.settings.deliver_within_ms or 0)
            if not FIRST_MS <= now_ms <= last_ms:
                now_ms = FIRST_MS if now_ms < FIRST_MS else last_ms
            self._now_ms = now_ms
        else:
            now_ms = max(self._now_ms or 0, self.state.settings.opens_ms or 0)
        return now_ms if self.state.number else self._open(now_ms)

    def _open(self, now_ms: int) -> int:
        """With no `open` line, it was opened in good time or else just before its first line."""
        opens_ms = self.state.settings.opens_ms
        self.machine.handle(Open(), now_ms if opens_ms is None else min(opens_ms, now_ms))
        return now_ms

    def _caused(self) -> list[Event]:
        if not self._holding:
            finish_slow_steps(self.machine)
        fresh, self._fresh = self._fresh, []
        return fresh

    def _keep(self, event: Event) -> None:
        if isinstance(event, _TakesBid):
            self._taken[event.bid.key(event.campaign)] = replace(event.bid, tasks=())
        self._fresh.append(event)


def take_step(machine: Machine, step: Step, now_ms: int) -> None:
    """Any step but the opening."""
    if action := action_of(step):
        machine.handle(action, now_ms)
    elif step.type == "set_back":
        machine.handle(SetBack(), now_ms)
    elif step.type == "outage":
        if step.since:
            machine.handle(Tick(), to_ms(step.since))
        machine.handle(Outage(), now_ms)


def finish_slow_steps(machine: Machine) -> None:
    while step := machine.slow_step():
        machine.handle(Adopt(step()), machine.state.now_ms)
        machine.handle(Release(SEALED_BIDS_MAX), machine.state.now_ms)


def end_trace(machine: Machine, now_ms: int) -> None:
    machine.handle(Close(), now_ms)
    finish_slow_steps(machine)
    machine.handle(Release(SEALED_BIDS_MAX), machine.state.now_ms)
    while (lapse_ms := machine.next_lapse_ms()) is not None:
        machine.handle(Tick(), lapse_ms)
