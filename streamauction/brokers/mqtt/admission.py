"""Winning the right to serve, with no clock and no race.

Every auctioneer publishes under one client id, and the broker gives that id one connection. So
whoever reads the claim and writes its own on one unbroken connection has done both in one step,
and has cut off any auctioneer before it.
"""

import asyncio
from collections.abc import Awaitable, Callable
from uuid import uuid4

import structlog

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.mqtt.claims import Claim, Lineage, OtherJournalError
from streamauction.brokers.mqtt.link import Dial, Link
from streamauction.brokers.mqtt.topics import PRESENCE, input_session, output_session, topic_of
from streamauction.brokers.refusals import Ground, Refusal

_ANSWER_TIMEOUT_S = 20.0

log = structlog.get_logger()


class _DeniedError(Exception):
    """The broker says that we may not use the claim's topic."""


class Admission:
    def __init__(self, lineage: Lineage, dial: Dial, prefix: str, take_over: bool) -> None:
        self._lineage = lineage
        self._dial = dial
        self._prefix = prefix
        self._topic = topic_of(prefix, PRESENCE, "")
        self._take_over = take_over
        self._begun = self._claimed = False
        self.keeps_claim = True
        """False where access rules forbid it."""
        self.claim_was_lost = False

    async def dial(self) -> Link:
        """The connection to publish on. Pass it to `admit` first."""
        if not self._begun and not self._take_over:
            # A look from outside, so that one who must be refused disturbs nobody.
            await self._on_own_link(self._dial(None), self._check)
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

    async def _check(self, link: Link) -> Claim | None:
        _require_features(link)
        try:
            standing = await self._read_claim(link) if self.keeps_claim else None
        except _DeniedError as denial:
            self._go_without_claim(denial)
            return None
        if standing and not self._take_over:
            self._lineage.check(standing)
        return standing

    async def _read_claim(self, link: Link) -> Claim | None:
        """A retained message comes before any that is published after the subscription."""
        heard, marker = asyncio.Event(), f"reading {uuid4().hex}".encode()
        link.on_publication = heard.set
        try:
            await link.subscribe([self._topic.decode()])
        except BrokerError as error:
            raise _DeniedError(error) from None
        await self._publish(link, marker, retain=False)
        payloads: list[bytes] = []
        while marker not in payloads:
            await self._answer(link, heard.wait(), "does not pass on what we publish to")
            heard.clear()
            payloads += _take_all(link)
        await link.unsubscribe([self._topic.decode()])
        claims = [*filter(None, map(Claim.decode, payloads + _take_all(link)))]
        return claims[-1] if claims else None

    async def _publish(self, link: Link, body: bytes, retain: bool) -> None:
        refusals: list[Refusal | None] = []
        confirmed = asyncio.Event()

        def confirm(confirmations: list[tuple[int, Refusal | None]]) -> None:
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
