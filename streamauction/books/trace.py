"""A campaign's inputs, as a trace whose offline replay makes the same awards and decisions."""

from collections.abc import Iterator
from itertools import groupby
from typing import Any, assert_never

from streamauction.auction import events
from streamauction.auction.account import without
from streamauction.auction.bids import TakenBid
from streamauction.auction.events import Amended, Event, Paused
from streamauction.auction.phases import Phase
from streamauction.auction.settings import Outline
from streamauction.books.reading import opening_of
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.mechanisms.valuation import Tasks
from streamauction.messages.campaign import Amendment
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor

Line = dict[str, Any]


def trace_of(journal: Journal, campaign: str) -> Iterator[Line]:
    """Each bid and delivery names only those of its tasks that counted."""
    tracer = _Tracer(journal, campaign)
    lines = _releases_joined(tracer.lines(journal.events(campaign)))
    return _bids_alone(lines) if tracer.is_plain else lines


class _Tracer:
    def __init__(self, journal: Journal, campaign: str) -> None:
        opened = opening_of(journal, campaign)
        self._outline = outline = opened.outline
        self._names = sorted(outline.full_terms(opened.terms).tasks)
        self._was_amended = journal.milestone(campaign, Amended) is not None
        was_changed = self._was_amended or journal.milestone(campaign, Paused) is not None
        self.is_plain = not (outline.is_strict or was_changed)
        """Whether the first release could have run it."""
        # Otherwise it changes nothing that a bid was held: no deadline runs from its release.
        self._holds_count = bool(outline.deliver_within_ms)
        self._latest_ms: int | None = None

    def lines(self, journal: Iterator[Event]) -> Iterator[Line]:
        """`hold` must precede the line that starts a build, so lines wait while one might."""
        may_build = self._holds_count and MECHANISMS[self._outline.mechanism].observes
        waiting: list[Line] = []
        yield from self._lines_of(next(journal))
        for event in journal:
            if may_build and isinstance(event, events.Held):
                yield self._step("hold")
                may_build = False
            elif isinstance(event, events.Decided | events.Awarded):
                may_build = may_build and event.phase == Phase.OBSERVING
            if not may_build or isinstance(event, events.Decided):
                yield from waiting
                waiting.clear()
            waiting += self._lines_of(event)
            self._latest_ms = None if getattr(event, "was_held", False) else event.time_ms
        yield from waiting

    def _lines_of(self, event: Event) -> list[Line]:
        time = format_ms(event.time_ms)
        match event:
            case events.Awarded(was_held=True):
                released_ms = event.made_ms(self._outline)
                return [self._step("release", count=1, time=format_ms(released_ms))]
            case events.Decided(was_held=True) | events.Delivered(was_held=True):
                return [self._step("release", count=1)] * self._holds_count
            case events.Decided() | events.Awarded() | events.Held():
                return [self._bid(event.bid, time)]
            case events.Delivered(bid=bid):
                tasks = without(bid.tasks, event.missed)
                return [self._delivery(bid.user, bid.offer, tasks, event.sender, time)]
            case events.DeliveryHeld():
                return [self._delivery(event.user, event.offer, event.tasks, event.sender, time)]
            case events.Voided():
                return [self._step("void", user=event.bid.user, offer=event.bid.offer, time=time)]
            case events.Opened():
                # So that the trace replays under the amended terms as well as under the first.
                first_terms = self._step("amend", changes=_amendable(self._outline), time=time)
                return [self._step("open", time=time), *[first_terms] * self._was_amended]
            case events.Amended():
                before, self._outline = _amendable(self._outline), event.outline
                changes = {k: v for k, v in _amendable(event.outline).items() if v != before[k]}
                return [self._step("amend", changes=changes, time=time)]
            case events.Paused():
                return [self._step("pause", time=time)]
            case events.Resumed():
                return [self._step("resume", time=time)]
            case events.Closing():
                closes_ms = self._outline.closes_ms
                is_due = closes_ms is not None and closes_ms <= event.time_ms
                return [] if is_due and self.is_plain else [self._step("close", time=time)]
            case events.Interrupted():
                since = None if self._latest_ms is None else format_ms(self._latest_ms)
                return [self._step("outage", since=since, time=time)]
            case events.Lapsed() | events.ObservationEnded() | events.StepFinished():
                return []
            case events.Closed():
                return []
            case _:
                assert_never(event)

    def _bid(self, bid: TakenBid, time: str) -> Line:
        return _given(
            campaign=self._outline.campaign,
            user=bid.user,
            offer=bid.offer,
            bid=format_minor(bid.amount, self._outline.decimals),
            tasks=[self._names[task] for task in bid.tasks],
            time=time,
            gateway=None if self.is_plain else bid.gateway or None,
        )

    def _delivery(self, user: str, offer: str | None, tasks: Tasks, sender: str, time: str) -> Line:
        names = [self._names[task] for task in tasks]
        details = {"tasks": names, "time": time, "gateway": sender or None}
        return self._step("delivery", user=user, offer=offer, **details)

    def _step(self, kind: str, **details: object) -> Line:
        return _given(type=kind, campaign=self._outline.campaign, **details)


def _releases_joined(lines: Iterator[Line]) -> Iterator[Line]:
    for release, alike in groupby(lines, lambda line: line.get("type") == "release" and line):
        if release:
            yield release | {"count": sum(1 for _ in alike)}
        else:
            yield from alike


def _bids_alone(lines: Iterator[Line]) -> Iterator[Line]:
    """As the first release wrote it, but with the close if it turned any bid away."""
    close = None
    for line in lines:
        if line.get("type") == "close":
            close = line
        elif "type" not in line:
            yield from [close, line] if close else [line]
            close = None


def _amendable(outline: Outline) -> Line:
    return Amendment(**outline.amendable_terms()).model_dump(mode="json")


def _given(**fields: object) -> Line:
    return {name: value for name, value in fields.items() if value is not None}
