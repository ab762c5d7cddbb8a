"""Sends an operator's command, and gathers the answer."""

import asyncio
from contextlib import suppress
from uuid import uuid4

from pydantic import ValidationError

from streamauction.backoff import Backoff
from streamauction.brokers.interface import (
    Broker,
    BrokerAwayError,
    Channel,
    Ground,
    NotTakenError,
    Outbound,
)
from streamauction.client.connecting import MENTION_AFTER_S, mention_silence, no_answer
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.control import CampaignStatus, Command, Result
from streamauction.messages.limits import CONTROL_BYTES_MAX
from streamauction.messages.streams import Stream

_RETRY_S = 1.0
# Kafka loses nothing that it has taken, but a crash can cut a large command short.
_RETRY_ON_KAFKA_S = 20.0


async def ask(broker: Broker, command: Command, timeout_s: float) -> list[CampaignStatus]:
    results = await results_of(broker, command, timeout_s)
    statuses = [status for result in results for status in result.campaigns]
    return sorted(statuses, key=lambda status: status.campaign)


async def results_of(broker: Broker, command: Command, timeout_s: float) -> list[Result]:
    return await _Exchange(broker, command).results(timeout_s)


class _Exchange:
    def __init__(self, broker: Broker, command: Command) -> None:
        self._broker = broker
        self._request = request = uuid4().hex
        body = command.model_copy(update={"request": request}).encode()
        if len(body) > CONTROL_BYTES_MAX:
            cause = f"the campaign is over {CONTROL_BYTES_MAX:,} bytes as JSON"
            raise RefusedError("too_large", cause)
        self._message = Outbound(Stream.CONTROL, request, command.target, body)
        # A large campaign takes a while to read, and a needless copy would take as long again.
        self._slowness = 1 + len(body) / 2**20
        self._by_partition: dict[int, Result] = {}
        self._sent = False
        self._trouble: str | None = None

    async def results(self, timeout_s: float) -> list[Result]:
        broker, loop, backoff = self._broker, asyncio.get_running_loop(), Backoff(0.1, 2.0)
        mention = loop.call_later(MENTION_AFTER_S * self._slowness, mention_silence, broker)
        listen = {Stream.RESULTS: self._request}
        error = None
        try:
            async with asyncio.timeout(timeout_s), broker.channel(listen) as channel:
                while True:
                    results = await self._ask_until_answered(channel)
                    mention.cancel()
                    error = next((result.error for result in results if result.error), None)
                    if error is None:
                        return results
                    if error.code != "busy":
                        break
                    await backoff.wait()
        except TimeoutError:
            if error is None:
                later = " The broker may still deliver the command later." * self._sent
                silence = no_answer(broker, timeout_s, self._trouble)
                raise StreamAuctionError(silence + later) from None
        finally:
            mention.cancel()
        raise error.refusal()

    async def _ask_until_answered(self, channel: Channel) -> list[Result]:
        self._by_partition.clear()
        while not self._is_complete():
            await self._send(channel)
            is_kept = self._broker.keeps_decisions and self._trouble is None
            patience_s = (_RETRY_ON_KAFKA_S if is_kept else _RETRY_S) * self._slowness
            with suppress(TimeoutError):
                async with asyncio.timeout(patience_s):
                    await self._gather(channel)
        return list(self._by_partition.values())

    async def _send(self, channel: Channel) -> None:
        try:
            await channel.send([self._message])
            self._sent, self._trouble = True, None
        except BrokerAwayError as error:
            self._trouble = str(error)
        except NotTakenError as error:
            if error.refusals[0].ground is not Ground.BUSY:
                raise
            self._trouble = str(error)

    async def _gather(self, channel: Channel) -> None:
        while not self._is_complete():
            for message in await channel.receive():
                with suppress(ValidationError):
                    result = Result.model_validate_json(message.payload)
                    self._by_partition[result.partition] = result

    def _is_complete(self) -> bool:
        results, is_for_one = self._by_partition, self._message.campaign is not None
        return any(is_for_one or len(results) >= r.partitions for r in results.values())
