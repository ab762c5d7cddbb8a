"""Hears decisions into a queue on disk, and posts each campaign's from there, in order.

The queue is what lets one campaign fail for hours while the others go on, in bounded memory.
"""

import asyncio
from contextlib import suppress

import aiohttp
import structlog
from pydantic import ValidationError

from streamauction.backoff import Backoff
from streamauction.brokers.interface import Broker, BrokerAwayError
from streamauction.brokers.settings import BrokerSettings
from streamauction.client import Payer
from streamauction.client.connecting import broker_at
from streamauction.concurrency import first_to_end
from streamauction.messages.replies import Decision
from streamauction.paying.webhooks.post_queue import PostQueue, payment_of
from streamauction.paying.webhooks.webhook import Endpoint

_POSTS_AT_ONCE = 16
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 60.0
_REPORT_EVERY_S = 10.0

log = structlog.get_logger()


class Forwarder:
    def __init__(
        self, queue: PostQueue, endpoint: Endpoint, broker: BrokerSettings, name: str
    ) -> None:
        self._queue = queue
        self._endpoint = endpoint
        self._broker = broker
        self._name = name
        self._due = {lag.campaign for lag in queue.lags() if lag.waiting}
        self._stirred = asyncio.Event()
        self._posting: set[str] = set()
        # Retries have turns of their own, so campaigns that hang cannot use up everyone's.
        self._first_tries = asyncio.Semaphore(_POSTS_AT_ONCE)
        self._retries = asyncio.Semaphore(_POSTS_AT_ONCE)

    async def run(self) -> None:
        await first_to_end(self._keep_hearing(), self._keep_posting(), self._keep_reporting())

    async def _keep_hearing(self) -> None:
        after = await self._starting_points()
        async with Payer(self._broker, self._name, after=after, by_id=True) as payer:
            log.info("forwarding", to=str(self._endpoint.url.origin()))
            async for decision in payer:
                self._hear(decision)

    async def _starting_points(self) -> dict[str, tuple[int, str]]:
        """Skipped decisions are heard once too, as only their ids outlast a restore."""
        broker, queue = broker_at(self._broker), self._queue
        unnoted = {name: s for name, s in queue.skips.items() if s.noted_seq < s.last_seq}
        if not broker.keeps_decisions:
            heard = queue.heard()
            behind = {n for n, s in unnoted.items() if heard.get(n, (0,))[0] > s.noted_seq}
            return heard | {name: (unnoted[name].noted_seq, "") for name in behind}
        for campaign in unnoted:
            await self._hear_skipped(broker, campaign)
        # A topic may have dropped them, and a payer would wait for those in vain.
        heard = queue.heard()
        for campaign, skip in queue.skips.items():
            gone_seq = skip.last_seq if skip.noted_seq < skip.last_seq else skip.gone_seq
            if heard.get(campaign, (0,))[0] < gone_seq:
                heard[campaign] = gone_seq, ""
        return heard

    async def _hear_skipped(self, broker: Broker, campaign: str) -> None:
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        while True:
            try:
                async for body in broker.read_decisions(campaign):
                    with suppress(ValidationError):
                        decision, skip = (
                            Decision.model_validate_json(body),
                            self._queue.skips[campaign],
                        )
                        if (
                            decision.campaign == campaign
                            and skip.noted_seq < decision.seq <= skip.last_seq
                        ):
                            self._hear(decision)
                return
            except BrokerAwayError as error:
                log.warning("waiting for the broker", cause=str(error))
                await backoff.wait()

    def _hear(self, decision: Decision) -> None:
        earlier = self._queue.hear(decision)
        if earlier not in (None, payment_of(decision)):
            log.warning(
                "a decision has changed, and its first payment stands",
                id=decision.id,
                first=earlier,
                now=payment_of(decision),
            )
        if decision.accepted:
            self._due.add(decision.campaign)
        self._stirred.set()

    async def _keep_posting(self) -> None:
        try:
            async with self._endpoint.session() as session, asyncio.TaskGroup() as group:
                while True:
                    self._queue.commit()
                    for campaign in self._due - self._posting:
                        self._posting.add(campaign)
                        group.create_task(self._post_all(session, campaign))
                    self._due.clear()
                    await self._stirred.wait()
                    self._stirred.clear()
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def _post_all(self, session: aiohttp.ClientSession, campaign: str) -> None:
        backoff, failure = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S), None
        while post := self._queue.first(campaign):
            async with self._retries if failure else self._first_tries:
                failure = await self._endpoint.post(session, post.id, post.body)
            if failure is None:
                self._queue.note_taken(campaign, post)
                backoff.reset()
                continue
            cause, wait_s = failure.cause, max(backoff.next_delay_s(), failure.retry_after_s)
            self._queue.note_failure(campaign, cause)
            log.warning("a post failed", campaign=campaign, id=post.id, cause=cause, wait_s=wait_s)
            await asyncio.sleep(wait_s)
        self._posting.remove(campaign)

    async def _keep_reporting(self) -> None:
        told = 0
        while True:
            await asyncio.sleep(_REPORT_EVERY_S)
            lags = self._queue.lags()
            posted, waiting = sum(lag.posted for lag in lags), sum(lag.waiting for lag in lags)
            if waiting or posted != told:
                told, oldest_s = posted, max(lag.oldest_s for lag in lags)
                log.info("progress", posted=posted, waiting=waiting, oldest_s=oldest_s)
