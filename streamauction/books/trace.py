"""A campaign's inputs, as a trace whose offline replay makes the same awards and decisions."""

import math
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from msgspec import to_builtins

from streamauction.auction import events, inputs
from streamauction.auction.bids import TakenBid
from streamauction.auction.command_log import CommandRecord
from streamauction.auction.events import Amended, Event
from streamauction.auction.market import Market, TaskChanges, in_amounts
from streamauction.auction.phases import Phase
from streamauction.books.reading import opening_of
from streamauction.journal.store import Journal
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import Amendment
from streamauction.messages.control import Action, Amend, Close
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor

Line = dict[str, Any]

_TASKS_A_LINE = 500
_AMENDABLE_IN_1_1 = {"budget", "budget_per_day", "closes_at", "limits"}


def trace_of(journal: Journal, campaign: str) -> Iterator[Line]:
    """Each bid and delivery names only those of its tasks that counted."""
    tracer = _Tracer(journal, campaign)
    lines = _releases_joined(tracer.lines(journal.events(campaign)))
    return _bids_alone(lines) if tracer.is_plain else lines


class _Tracer:
    def __init__(self, journal: Journal, campaign: str) -> None:
        opened = opening_of(journal, campaign)
        self._settings = settings = opened.settings
        self._market = Market(settings.full_terms(opened.terms))
        self._first_terms = self._terms_before_changes(journal)
        was_changed = self._first_terms or any(
            journal.milestone(campaign, kind) for kind in (events.Paused, events.ClockSetBack)
        )
        self.is_plain = not (settings.has_terms_after_1_0 or was_changed)
        """Whether the first release could have run it."""
        # Otherwise it changes nothing that a bid was held: no deadline runs from its release.
        self._holds_count = bool(settings.deliver_within_ms)
        self._latest_ms: int | None = None

    def lines(self, journal: Iterator[Event]) -> Iterator[Line]:
        """`hold` must precede the line that starts a build, so lines wait while one might."""
        may_build = self._holds_count and MECHANISMS[self._settings.mechanism].observes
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

    def _terms_before_changes(self, journal: Journal) -> Amendment | None:
        """With it the trace replays under the amended terms, as well as under the first."""
        settings, market = self._settings, self._market
        first, changed = settings.amendable_terms(), set[str]()
        for amended in journal.milestones(settings.campaign, Amended):
            changed |= amended.settings.terms_changed_from(settings).keys()
            changed |= _AMENDABLE_IN_1_1
        terms = {name: term for name, term in first.items() if name in changed}
        tasks: TaskChanges = {}
        for event in journal.milestones(settings.campaign, events.TasksChanged):
            for name in event.changes:
                task = market.numbered_in_order([name])
                tasks[name] = market.terms.valuation.value(task) if task else None
        terms |= {"tasks": in_amounts(tasks, settings.decimals)} if tasks else {}
        return Amendment(**terms) if terms else None

    def _lines_of(self, event: Event) -> list[Line]:
        settings = self._settings
        cause, time_ms = events.cause_of(event, settings)
        time = format_ms(time_ms)
        if isinstance(event, Amended):
            self._settings = event.settings
        elif isinstance(event, events.TasksChanged):
            self._market = self._market.changed(event.changes)
        match cause:
            case TakenBid():
                return [self._bid(cause, time)]
            case inputs.TakenDelivery(key=key):
                names = [self._market.task_names[task] for task in cause.tasks]
                details = {"tasks": names, "time": time, "gateway": cause.sender or None}
                return [self._step("delivery", user=key.user, offer=key.offer, **details)]
            case inputs.Release():  # Only an award's deadline runs from its release.
                at = time if isinstance(event, events.Awarded) else None
                return [self._step("release", count=cause.count, time=at)] * self._holds_count
            case inputs.Open():
                first = self._amend(self._first_terms, time) if self._first_terms else []
                return [self._step("open", time=time), *first]
            case inputs.SetBack():
                return [self._step("set_back", time=time)]
            case inputs.Outage():
                since = None if self._latest_ms is None else format_ms(self._latest_ms)
                return [self._step("outage", since=since, time=time)]
            case inputs.Tick() | inputs.Adopt() | inputs.LateDelivery() | CommandRecord():
                return []
            case Close() if self.is_plain and time_ms >= (settings.closes_ms or math.inf):
                return []
            case Amend():
                return self._amend(cause.changes, time)
            case _:
                return [self._action(cause, time)]

    def _amend(self, changes: Amendment, time: str) -> list[Line]:
        """A line has a limit on its size. Retiring comes last, as some task must always be left."""
        tasks = sorted((changes.tasks or {}).items(), key=lambda change: change[1] is None)
        parts = [dict(tasks[at : at + _TASKS_A_LINE]) for at in range(0, len(tasks), _TASKS_A_LINE)]
        others = {name: term for name, term in changes.given().items() if name != "tasks"}
        pieces = [others] * bool(others) + [{"tasks": part} for part in parts]
        return [self._action(Amend(Amendment.model_construct(**p)), time) for p in pieces]

    def _action(self, action: Action, time: str) -> Line:
        fields = to_builtins(action, enc_hook=lambda model: model.model_dump(mode="json"))
        return self._step(fields.pop("type"), **fields, time=time)

    def _bid(self, bid: TakenBid, time: str) -> Line:
        return _given(
            campaign=self._settings.campaign,
            user=bid.user,
            offer=bid.offer,
            bid=format_minor(bid.amount, self._settings.decimals),
            tasks=[self._market.task_names[task] for task in bid.tasks],
            time=time,
            gateway=None if self.is_plain else bid.gateway or None,
        )

    def _step(self, kind: str, **details: object) -> Line:
        return _given(type=kind, campaign=self._settings.campaign, **details)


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


def _given(**fields: object) -> Line:
    return {name: value for name, value in fields.items() if value is not None}
