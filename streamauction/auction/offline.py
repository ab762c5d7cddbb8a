"""A campaign run in memory, where a trace brings its own clock and slow steps run in line."""

from datetime import datetime
from typing import assert_never

from msgspec.structs import replace

from streamauction.auction import changes
from streamauction.auction.bids import BidKey, TakenBid
from streamauction.auction.events import Awarded, Decided, Event, Held
from streamauction.auction.machine import Machine
from streamauction.auction.market import ValueFunction
from streamauction.auction.quotes import price_of
from streamauction.auction.state import CampaignState
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival, Delivery, Quote
from streamauction.messages.campaign import Campaign
from streamauction.messages.limits import SEALED_BIDS_MAX
from streamauction.messages.moments import FIRST_MS, LAST_MS, to_ms
from streamauction.messages.replies import Price
from streamauction.messages.steps import Step, TraceLine

_TakesBid = Decided | Awarded | Held


class OfflineRun:
    """A line with no time comes when the one before it did.

    Methods return the events since the last that were returned. Those that time brought before a
    refused line therefore come with the next.
    """

    def __init__(self, campaign: Campaign, value: ValueFunction | None = None) -> None:
        self._fresh: list[Event] = []
        self._taken: dict[BidKey, TakenBid] = {}
        self.state = CampaignState.prepare(campaign, value)
        self.machine = Machine(self.state, self._keep)
        self._now_ms: int | None = None
        self._holding = False
        self._last_ms = LAST_MS - (self.state.outline.deliver_within_ms or 0)
        """Later, an award's deadline could not be written."""

    def feed(self, line: TraceLine) -> list[Event]:
        """A repeat causes nothing, and neither does a quote."""
        machine = self.machine
        try:
            if line.campaign != machine.name:
                cause = f"the campaign is {machine.name!r}, not {line.campaign!r}"
                raise RefusedError("unknown_campaign", cause)
            match line:
                case Arrival():
                    earlier = self._taken.get(machine.key_of(line))
                    machine.submit(line, line.gateway or "", self._clock(line.time), earlier)
                case Delivery():
                    bid = self._taken.get(machine.key_of(line))
                    machine.deliver(line, line.gateway, self._clock(line.time), bid)
                case Step():
                    self._take_step(line)
                case Quote():
                    pass
                case _:
                    assert_never(line)
        except RefusedError as refusal:
            user, offer = getattr(line, "user", None), getattr(line, "offer", None)
            offer = (offer or None) if self.state.outline.users_return else None
            raise RefusedError(refusal.code, refusal.message, line.campaign, user, offer) from None
        return self._caused()

    def quote(self, quote: Quote) -> Price:
        return price_of(self.machine, quote, quote.gateway or "", self._clock(quote.time))

    def pass_time(self, time: datetime | None) -> list[Event]:
        self.machine.tick(self._clock(time))
        return self._caused()

    def close(self) -> list[Event]:
        """The trace has ended, so no more deliveries come and the open awards lapse."""
        end_trace(self.machine, self._clock(None) if self.state.number else self._open(0))
        return self._caused()

    def _take_step(self, step: Step) -> None:
        machine = self.machine
        if step.type == "open" and step.time and not self.state.number:
            machine.open(to_ms(step.time))
        if step.type == "outage" and step.since:
            self._clock(step.since)
        if step.type == "hold":
            self._holding = True
        elif step.type == "release" and self._holding:
            if build := machine.slow_step():
                machine.adopt(build())
            self._holding = machine.release_held(step.count, self._clock(step.time))
        else:
            take_step(machine, step, self._clock(step.time))

    def _clock(self, time: datetime | None) -> int:
        if time is not None:
            now_ms = to_ms(time)
            if not FIRST_MS <= now_ms <= self._last_ms:
                now_ms = FIRST_MS if now_ms < FIRST_MS else self._last_ms
            self._now_ms = now_ms
        else:
            now_ms = max(self._now_ms or 0, self.state.outline.opens_ms or 0)
        return now_ms if self.state.number else self._open(now_ms)

    def _open(self, now_ms: int) -> int:
        """With no `open` line, it was opened in good time or else just before its first line."""
        opens_ms = self.state.outline.opens_ms
        self.machine.open(now_ms if opens_ms is None else min(opens_ms, now_ms))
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
    if step.type == "amend" and step.changes:
        changes.amend(machine, step.changes, now_ms)
    elif step.type == "void" and step.user:
        offer = step.offer if machine.state.outline.users_return else None
        if not changes.void(machine, BidKey(machine.name, step.user, offer), now_ms):
            raise RefusedError("unknown_bid", "there is no such open award")
    elif step.type == "pause":
        changes.pause(machine, now_ms)
    elif step.type == "resume":
        changes.resume(machine, now_ms)
    elif step.type == "close":
        machine.close(now_ms)
    elif step.type == "outage":
        if step.since:
            machine.tick(to_ms(step.since))
        machine.interrupt(now_ms)


def finish_slow_steps(machine: Machine) -> None:
    while step := machine.slow_step():
        machine.adopt(step())
        machine.release_held(SEALED_BIDS_MAX, machine.state.now_ms)


def end_trace(machine: Machine, now_ms: int) -> None:
    machine.close(now_ms)
    finish_slow_steps(machine)
    machine.release_held(SEALED_BIDS_MAX, machine.state.now_ms)
    while (lapse_ms := machine.next_lapse_ms()) is not None:
        machine.tick(lapse_ms)
