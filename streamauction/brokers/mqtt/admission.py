"""Which journal may serve a prefix.

A *run* is one start of the service, and a *step* is one commit, counted over all runs. The broker
retains the *claim*: the run and step that were last published from. A journal may serve only if it
holds that step, and so everything that a gateway or payer can have heard.

Every auctioneer publishes under one client id, and the broker gives that id one connection. So
whoever reads the claim and writes its own on one unbroken connection has done both in one step,
and has cut off any auctioneer before it.
"""

import asyncio
import json
import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple
from uuid import uuid4

import structlog

from streamauction.brokers.interface import BrokerAwayError, BrokerError, BrokerRefusal, Ground
from streamauction.brokers.mqtt.link import Dial, Link
from streamauction.brokers.mqtt.topics import PRESENCE, input_session, output_session, topic_of
from streamauction.journal.store import Journal

# Release 1.0 takes this form for the hello of an auctioneer older than itself, and stops.
_CLAIM = re.compile(rb"(0{8}\d{12}) ([0-9a-f]{32})")
_EVERY_STEP = 10**12
_RUNS_KEPT = 1000
_PRESENT, _EARLIER = "mqtt_claim", "mqtt_earlier_runs"

_HOW_TO_TAKE_OVER = "start once with --take-over"
_ANSWER_TIMEOUT_S = 20.0
# How long a claim is waited for: by a new journal, by one that has served, and when it is expected.
_UNLIKELY_CLAIM_S, _LIKELY_CLAIM_S, _LATE_CLAIM_S = 0.1, 0.5, 5.0

log = structlog.get_logger()


class Claim(NamedTuple):
    run: str
    step: int

    @classmethod
    def decode(cls, payload: bytes) -> "Claim | None":
        found = _CLAIM.fullmatch(payload)
        return cls(found[2].decode(), int(found[1])) if found else None

    def encode(self) -> bytes:
        return f"{self.step:020} {self.run}".encode()


class OtherJournalError(BrokerError):
    def __init__(self) -> None:
        super().__init__(
            "another auctioneer already serves this broker and prefix, or last served them, from "
            "a journal that has what this one lacks. Check --data and --prefix. If that journal "
            f"is gone for good, {_HOW_TO_TAKE_OVER}"
        )


class Lineage:
    """The runs that a journal has been through, each with its last step."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        # Format 1 lacks the table until it is migrated.
        has_table = any(journal.rows("SELECT 1 FROM sqlite_master WHERE name = 'meta'"))
        stored = dict(journal.rows("SELECT key, value FROM meta")) if has_table else {}
        self._earlier: dict[str, int] = json.loads(stored.get(_EARLIER, "{}"))
        last = Claim.decode(stored.get(_PRESENT, "").encode())
        if last:
            self._earlier[last.run] = last.step
        self._step = last.step if last else int(bool(journal.campaigns()))
        self._run = uuid4().hex
        self.has_served = bool(last or self._step)
        self.claim = Claim(self._run, self._step)
        """It never runs ahead of what is durable."""

    def check(self, standing: Claim) -> None:
        """Raises unless this journal may serve in place of the one that made the claim."""
        held = self._step if standing.run == self._run else self._earlier.get(standing.run)
        if held is None:
            # An empty journal has decided nothing, so it gives way to one that has.
            if standing.step or not self._step:
                raise OtherJournalError
        elif held < standing.step:
            raise BrokerError(
                "this journal is an older copy of the one that served this broker and prefix, and "
                "would decide some bids again. Use the newer one. If that is gone for good, "
                f"compare the ledger with the payer's books, then {_HOW_TO_TAKE_OVER}"
            )

    def begin(self, displaced: Claim | None) -> None:
        """Store this run, before its claim goes out."""
        if displaced:  # A broker that restarts from an old snapshot shows that claim again.
            self._earlier[displaced.run] = _EVERY_STEP
            self._step = max(self._step, 1)
        latest = dict(list(self._earlier.items())[-_RUNS_KEPT:])
        self._store(_EARLIER, json.dumps(latest))
        self._store(_PRESENT, Claim(self._run, self._step).encode().decode())
        self._journal.commit()
        self.has_served = True
        self.committed()

    def count_step(self) -> None:
        """In the journal's open transaction."""
        self._step += 1
        self._store(_PRESENT, Claim(self._run, self._step).encode().decode())

    def committed(self) -> None:
        self.claim = Claim(self._run, self._step)

    def _store(self, key: str, value: str) -> None:
        self._journal.write(
            "INSERT INTO meta VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            [(key, value)],
        )


class _DeniedError(Exception):
    """The broker says that we may not use the claim's topic."""


class Admission:
    def __init__(self, lineage: Lineage, dial: Dial, prefix: str, take_over: bool) -> None:
        self._lineage = lineage
        self._dial = dial
        self._prefix = prefix
        self._topic = topic_of(prefix, PRESENCE, "")
        self._take_over = take_over
        self._begun = self._claimed = self._claim_is_stored = False
        self.keeps_claim = True
        """False where access rules forbid it."""
        self.claim_was_lost = False

    async def look(self) -> None:
        """From outside, so that one who must be refused disturbs nobody, and changes nothing."""
        self._claim_is_stored = False
        await self._on_own_link(self._dial(None), partial(self._check, from_outside=True))

    async def dial(self) -> Link:
        """The connection to publish on. Pass it to `admit` first."""
        await self.look()
        return await self._dial(output_session(self._prefix))

    async def admit(self, link: Link) -> None:
        """Raises `BrokerError` if this journal must not serve."""
        standing = await self._check(link)
        self.claim_was_lost = self.keeps_claim and standing is None and self._lineage.has_served
        if not self._begun:
            if not (standing or self._lineage.has_served or self._take_over):
                await self._on_own_link(self._dial(input_session(self._prefix)), _require_new)
            self._lineage.begin(standing if self._take_over else None)
            self._begun = True
        try:
            if self.keeps_claim:
                await self._publish(link, self._lineage.claim.encode(), retain=True)
                self._claimed = True
        except _DeniedError as denial:
            self._go_without_claim(denial)
        if self._take_over:
            log.warning("took over the prefix; leave --take-over out from now on")
        self._take_over = False

    async def _check(self, link: Link, from_outside: bool = False) -> Claim | None:
        _require_features(link)
        try:
            standing = await self._read_claim(link, from_outside) if self.keeps_claim else None
        except _DeniedError as denial:
            self._go_without_claim(denial)
            return None
        if standing and not self._take_over:
            self._lineage.check(standing)
        return standing

    async def _read_claim(self, link: Link, from_outside: bool) -> Claim | None:
        """Most brokers send what they retain ahead of our own echo, but that proves nothing.

        So the look from outside waits for a claim. Inside, one that was seen there must come.
        """
        heard, marker = asyncio.Event(), f"reading {uuid4().hex}".encode()
        payloads: list[bytes] = []

        async def until(is_awaited: Callable[[bytes], object]) -> None:
            while not any(map(is_awaited, payloads)):
                await heard.wait()
                heard.clear()
                payloads.extend(_take_all(link))

        async def claim_comes(within_s: float) -> bool:
            with suppress(TimeoutError):
                await link.unless_lost(asyncio.wait_for(until(Claim.decode), within_s))
            return any(map(Claim.decode, payloads))

        link.on_publication = heard.set
        try:
            await link.subscribe([self._topic.decode()])
        except BrokerError as error:
            raise _DeniedError(error) from None
        await self._publish(link, marker, retain=False)
        await self._answer(link, until(marker.__eq__), "does not pass on what we publish to")
        if not from_outside:
            if self._claim_is_stored and not await claim_comes(_LATE_CLAIM_S):
                raise BrokerAwayError(f"the claim on {self._topic.decode()} has gone")
        elif not self._lineage.has_served:
            await claim_comes(_UNLIKELY_CLAIM_S)
        elif not await claim_comes(_LIKELY_CLAIM_S) and await self._is_remembered():
            await claim_comes(_LATE_CLAIM_S)
        await link.unsubscribe([self._topic.decode()])
        claims = [*filter(None, map(Claim.decode, payloads + _take_all(link)))]
        self._claim_is_stored = bool(claims)
        return claims[-1] if claims else None

    async def _is_remembered(self) -> bool:
        """A broker that still has the auctioneer's session most likely has its claim too."""
        session = input_session(self._prefix)
        await (link := await self._dial(session)).close()
        if not link.session_present:  # Asking has made one, which would mislead the next to ask.
            await (await self._dial(session._replace(lasting=False))).close()
        return link.session_present

    async def _publish(self, link: Link, body: bytes, retain: bool) -> None:
        refusals: list[BrokerRefusal | None] = []
        confirmed = asyncio.Event()

        def confirm(confirmations: list[tuple[int, BrokerRefusal | None]]) -> None:
            refusals.extend(refusal for _, refusal in confirmations)
            confirmed.set()

        link.on_confirmations = confirm
        link.publish(self._topic, body, retain)
        try:
            await self._answer(link, confirmed.wait(), "does not confirm what we publish to")
        except BrokerAwayError as error:
            if link.farewell and link.farewell.ground is Ground.DENIED:
                raise _DeniedError(f"{error}, on a message to {self._topic.decode()}") from None
            if link.lost.is_set() and not link.farewell:
                what = "a retained message" if retain else "a message"
                raise BrokerAwayError(
                    f"{error} on {what} to {self._topic.decode()}; does the broker allow that?"
                ) from None
            raise
        for refusal in filter(None, refusals):
            failure = _DeniedError if refusal.ground is Ground.DENIED else BrokerAwayError
            raise failure(f"the broker refused {self._topic.decode()}: {refusal.cause}")

    async def _answer(self, link: Link, answer: Awaitable[object], complaint: str) -> None:
        """Running out of time admits nobody: it only leads to another try."""
        try:
            async with asyncio.timeout(_ANSWER_TIMEOUT_S):
                await link.unless_lost(answer)
        except TimeoutError:
            raise BrokerAwayError(
                f"the broker {complaint} {self._topic.decode()}; "
                "let the auctioneer read and write it"
            ) from None

    def _go_without_claim(self, denial: _DeniedError) -> None:
        """For the whole run, as some brokers hang up at each denial."""
        if self._claimed:
            raise BrokerAwayError(str(denial))
        log.warning(
            "no claim can be kept, so a second auctioneer is refused only if its journal is new; "
            "let the auctioneer read and write the topic, and restart it",
            cause=str(denial),
        )
        self.keeps_claim = False

    @staticmethod
    async def _on_own_link(
        dialling: Awaitable[Link], use: Callable[[Link], Awaitable[object]]
    ) -> None:
        link = await dialling
        try:
            await use(link)
        finally:
            await link.close()


async def _require_new(link: Link) -> None:
    """Release 1.0 left no claim, but it left its session. Nothing here is acknowledged."""
    if link.session_present:
        raise OtherJournalError


def _require_features(link: Link) -> None:
    if not link.limits.retain:
        raise BrokerError(
            "the broker keeps no retained messages (Retain Available is 0), which announcements "
            "and the guard against a second auctioneer need; on Mosquitto, set retain_available"
        )


def _take_all(link: Link) -> list[bytes]:
    publications = link.take(len(link.inbox))
    link.acknowledge([each.packet_id for each in publications if each.packet_id])
    return [publication.payload for publication in publications]
