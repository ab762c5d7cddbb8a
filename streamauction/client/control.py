"""Sends an operator's command, and gathers the answer."""

import asyncio
from contextlib import suppress
from uuid import uuid4

from pydantic import ValidationError

from streamauction.brokers.interface import Broker, BrokerAwayError, Channel, Outbound
from streamauction.brokers.refusals import Ground, NotTakenError
from streamauction.client.silence import MENTION_AFTER_S, mention_silence, no_answer
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.control import CampaignStatus, Command, Result
from streamauction.messages.limits import CONTROL_BYTES_MAX
from streamauction.messages.streams import Stream

_RETRY_S = 1.0
# A large campaign takes a while to read, and a needless copy would take as long again.
_RETRY_S_PER_MEBIBYTE = 1.0


async def ask(broker: Broker, command: Command, timeout_s: float) -> list[CampaignStatus]:
    results = await results_of(broker, command, timeout_s)
    statuses = [status for result in results for status in result.campaigns]
    return sorted(statuses, key=lambda status: status.campaign)


async def results_of(broker: Broker, command: Command, timeout_s: float) -> list[Result]:
    request = uuid4().hex
    body = command.model_copy(update={"request": request}).encode()
    if len(body) > CONTROL_BYTES_MAX:
        raise RefusedError("too_large", f"the campaign is over {CONTROL_BYTES_MAX:,} bytes as JSON")
    message = Outbound(Stream.CONTROL, request, command.target, body)
    retry_s = _RETRY_S + _RETRY_S_PER_MEBIBYTE * len(body) / 2**20
    results: dict[int, Result] = {}
    sent, trouble = False, None
    mention = asyncio.get_running_loop().call_later(
        MENTION_AFTER_S * retry_s / _RETRY_S, mention_silence, broker
    )
    try:
        async with asyncio.timeout(timeout_s), broker.channel({Stream.RESULTS: request}) as channel:
            while not _is_complete(command, results):
                if not (sent and broker.keeps_decisions):
                    trouble = await _send(channel, message)
                    sent = sent or trouble is None
                with suppress(TimeoutError):
                    async with asyncio.timeout(retry_s):
                        await _gather(channel, command, results)
    except TimeoutError:
        later = " The broker may still deliver the command later." if sent else ""
        raise StreamAuctionError(no_answer(broker, timeout_s, trouble) + later) from None
    finally:
        mention.cancel()
    for result in results.values():
        if result.error:
            raise result.error.refusal()
    return list(results.values())


async def _send(channel: Channel, message: Outbound) -> str | None:
    """Returns what stood in the way, if that may pass."""
    try:
        await channel.send([message])
    except BrokerAwayError as error:
        return str(error)
    except NotTakenError as error:
        if error.refusals[0].ground is not Ground.BUSY:
            raise
        return str(error)
    return None


async def _gather(channel: Channel, command: Command, results: dict[int, Result]) -> None:
    while not _is_complete(command, results):
        for message in await channel.receive():
            with suppress(ValidationError):
                result = Result.model_validate_json(message.payload)
                results[result.partition] = result


def _is_complete(command: Command, results: dict[int, Result]) -> bool:
    return any(command.target is not None or len(results) >= r.partitions for r in results.values())
