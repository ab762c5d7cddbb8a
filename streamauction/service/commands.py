"""Answers to what operators ask."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import structlog
from msgspec.structs import replace

from streamauction.auction.amendments import check_not_past
from streamauction.auction.events import Voided
from streamauction.auction.inputs import Open, Tick
from streamauction.auction.machine import Machine
from streamauction.auction.state import CampaignState
from streamauction.brokers.interface import Inbound, Outbound
from streamauction.errors import RefusedError
from streamauction.messages.campaign import Campaign
from streamauction.messages.cautions import cautions_about
from streamauction.messages.control import Action, Close, Command, Result, Void, action_of
from streamauction.messages.limits import CONTROL_BYTES_MAX
from streamauction.messages.parsing import read_object, readable_name, validate
from streamauction.messages.replies import ErrorReply
from streamauction.messages.streams import Stream
from streamauction.monitoring.page_views import cell_page, with_money
from streamauction.offload import in_background
from streamauction.service.repeats import Repeats, record_of
from streamauction.service.shard_state import ShardState

_SMALL_BYTES = 10_000
_FEW_TASKS = 2000
_THREADS_MAX = 2

_Identity = tuple[str, bytes]
_Terms = Callable[[], Campaign]
"""Makes a campaign's present terms, in any thread."""
_Done = TypeVar("_Done")

log = structlog.get_logger()


@dataclass(frozen=True)
class _Request:
    """A command that has been read. That can take seconds, and touches no live campaign."""

    inbound: Inbound
    name: str | None
    command: Command | RefusedError
    prepared: CampaignState | None = None


def is_large(command: Inbound) -> bool:
    return len(command.payload) > _SMALL_BYTES


class Commands:
    """Work that grows with a campaign's size is done in threads, while the loop goes on.

    A command that a crash then cuts short has no result, so its sender knows to ask again.
    """

    def __init__(self, state: ShardState, wake: Callable[[], None]) -> None:
        self._state = state
        self._wake = wake
        self._repeats = Repeats(state)
        self._threads = asyncio.Semaphore(_THREADS_MAX)
        self._reading: dict[_Identity, asyncio.Task[_Request]] = {}
        self._answering: dict[_Identity, asyncio.Task[Outbound]] = {}

    def read_ahead(self, inbound: Inbound) -> asyncio.Task[_Request] | None:
        """Once this is done, `handle` a large command. None for a repeat of one under way."""
        identity = inbound.sender, inbound.payload
        if identity in self._reading or identity in self._answering:
            return None
        self._reading[identity] = self._start(partial(self._read, inbound))
        return self._reading[identity]

    async def handle(self, inbound: Inbound, now_ms: int) -> None:
        identity = inbound.sender, inbound.payload
        if identity not in self._answering:
            reading = self._reading.pop(identity, None)
            await self._obey(reading.result() if reading else self._read(inbound), now_ms)

    def send_late_results(self) -> None:
        for identity in [identity for identity, task in self._answering.items() if task.done()]:
            self._state.batch.answers.append(self._answering.pop(identity).result())

    def abandon(self) -> None:
        for task in [*self._reading.values(), *self._answering.values()]:
            task.cancel()

    async def open(self, given: Campaign, prepared: CampaignState, now_ms: int) -> None:
        """For a campaign that the service is started with."""
        if terms := await self._open(given, prepared, now_ms):
            await in_background(lambda: _check_same(terms(), prepared))

    async def _open(self, given: Campaign, prepared: CampaignState, now_ms: int) -> _Terms | None:
        """Opening again does nothing. Returns the present terms if these may differ from them."""
        settings = prepared.settings
        machine = self._state.machines.get(settings.campaign)
        if machine is None:
            check_not_past(settings.closes_ms, now_ms)
            machine = self._state.add(prepared)
            machine.handle(Open(), now_ms)
            machine.handle(Tick(), now_ms)
            self._repeats.note_opening(machine.name)
            for caution in cautions_about(given, now_ms):
                log.warning(caution, campaign=machine.name)
        elif settings.terms_fingerprint != machine.state.settings.terms_fingerprint:
            return await self._terms_of(machine)
        return None

    def _start(self, work: Callable[[], _Done]) -> asyncio.Task[_Done]:
        async def in_its_turn() -> _Done:
            async with self._threads:
                return await in_background(work)

        task = asyncio.ensure_future(in_its_turn())
        task.add_done_callback(lambda _: self._wake())
        return task

    def _read(self, inbound: Inbound) -> _Request:
        name = None
        try:
            fields = read_object(inbound.payload, CONTROL_BYTES_MAX)
            name = readable_name(fields.get("request"))
            command = validate(Command, fields)
            terms = command.terms if command.action == "open" else None
            is_ours = terms and self._state.shard.owns(terms.campaign)
            prepared = CampaignState.prepare(terms) if terms and is_ours else None
        except RefusedError as refusal:
            return _Request(inbound, name, refusal)
        return _Request(inbound, name, command, prepared)

    async def _obey(self, request: _Request, now_ms: int) -> None:
        state, command = self._state, request.command
        target = command.target if isinstance(command, Command) else None
        if target is not None and not state.shard.owns(target):
            state.batch.forwards.append((target, request.inbound))
            return
        now_ms = state.time_for(target or "", now_ms)
        machines: list[Machine] = []
        error, terms, cells = None, None, None
        try:
            if isinstance(command, RefusedError):
                raise command
            if target is None:
                machines = list(state.machines.values())
            elif request.prepared and command.terms:
                terms = await self._open(command.terms, request.prepared, now_ms)
                machines = [state.machine_of(target)]
            elif command.action == "cells":
                machine, view = state.machine_of(target), state.views.get(target)
                cells = cell_page(machine.state, view, command.start or 0, now_ms)
                machines = [machine]
            elif action := action_of(command):
                await self._act_once(action, target, request, now_ms)
                machines = [state.machine_of(target)]
            else:
                machine = state.machine_of(target)
                if command.action == "terms":
                    terms = await self._terms_of(machine)
                machines = [machine]
        except RefusedError as refusal:
            refusal.campaign = refusal.campaign or target
            error = ErrorReply.of(refusal)
        result = Result(
            request=request.name,
            campaigns=[
                with_money(m.state.status(), m.state, state.views.get(m.name), now_ms)
                for m in machines
            ],
            error=error,
            partition=state.shard.partition,
            partitions=state.shard.partitions,
            cells=cells,
        )
        sender = request.inbound.sender

        def answer() -> Outbound:
            whole = _with_terms(result, terms(), request.prepared) if terms else result
            return Outbound(Stream.RESULTS, sender, target, whole.encode())

        if terms and machines[0].state.settings.task_count > _FEW_TASKS:
            self._answering[sender, request.inbound.payload] = self._start(answer)
        else:
            state.batch.answers.append(answer())

    async def _act_once(
        self, action: Action, campaign: str, request: _Request, now_ms: int
    ) -> None:
        """One that has come before gets the same error, or else the present status."""
        inbound, repeats = request.inbound, self._repeats
        record = record_of(inbound, request.name, now_ms)
        if first := repeats.first_of(campaign, record, now_ms, is_reread=inbound.is_reread):
            log.info("a repeated command is passed over", campaign=campaign, request=request.name)
            if first.refusal:
                raise RefusedError(*first.refusal)
            return
        try:
            await self._act(action, self._state.machine_of(campaign), now_ms)
        except RefusedError as refusal:
            repeats.note(campaign, replace(record, refusal=(refusal.code, refusal.message)))
            raise
        # These two are final anyway, and thousands of voids would push out what must be kept.
        if not isinstance(action, Void | Close):
            repeats.note(campaign, record)

    async def _act(self, action: Action, machine: Machine, now_ms: int) -> None:
        try:
            machine.handle(action, now_ms)
        except RefusedError as refusal:
            if not (isinstance(action, Void) and refusal.code == "unknown_bid"):
                raise
            await self._check_voided(machine, action.user, action.offer)

    async def _check_voided(self, machine: Machine, user: str, offer: str | None) -> None:
        """The bid has no open award. Only the journal can tell a repeat from a slip."""
        key, live = machine.state.settings.key_of(user, offer), machine.state.live
        await self._state.recall([key])
        latest = self._state.latest_of(key)
        if latest is None:
            offers = [k.offer for k in live.awards if k.user == user and k.offer] if live else []
            hint = f"; name the offer, such as {', '.join(offers[:5])}" if offers else ""
            raise RefusedError("unknown_bid", f"no such bid has been made{hint}", None, user, offer)
        if not isinstance(latest, Voided):
            cause = "the bid has no open award, and a decision is never taken back"
            raise RefusedError("not_allowed", cause, None, user, offer)

    async def _terms_of(self, machine: Machine) -> _Terms:
        settings = machine.state.settings
        opening = machine.state.live or await self._state.shard.opening_of(machine.name)
        if opening is None:
            raise RefusedError("busy", "the campaign has only just opened; ask again in a moment")
        return partial(settings.full_terms, opening.terms, opening.task_changes)


def _with_terms(result: Result, terms: Campaign, reopening: CampaignState | None) -> Result:
    if reopening is None:
        return result.model_copy(update={"terms": terms})
    try:
        _check_same(terms, reopening)
    except RefusedError as refusal:
        return result.model_copy(update={"campaigns": [], "error": ErrorReply.of(refusal)})
    return result


def _check_same(amended: Campaign, reopening: CampaignState) -> None:
    if reopening.settings.terms_fingerprint != amended.fingerprint():
        raise RefusedError(
            "terms_differ",
            f"the campaign {amended.campaign!r} was opened with other terms; change it with "
            "`campaign apply` (start `serve` without its file for that), or give the new terms a "
            "new name",
            amended.campaign,
        )
