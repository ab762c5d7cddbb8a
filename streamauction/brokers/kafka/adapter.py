"""Where aiokafka needs help. Every use of its private parts is here."""

import asyncio
import logging
from contextlib import suppress
from typing import Any, NoReturn

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer
from aiokafka.errors import KafkaError, ProducerClosed
from aiokafka.producer import sender

_TIDY_STOP_S = 1.5


def _is_not_an_echo(record: logging.LogRecord) -> bool:
    """aiokafka sets a failure on several futures, and asyncio reports those that nobody reads."""
    return not (record.exc_info and isinstance(record.exc_info[1], KafkaError))


logging.getLogger("asyncio").addFilter(_is_not_an_echo)
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


def tune_for_service() -> None:
    """Settings for the whole process, which a program that uses our clients should not get."""
    # It logs every retry, many times a second. We report each cause once.
    logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
    # A transaction is turned away until the one before has its markers. The usual pause of 20 ms
    # would be most of a decision's latency.
    sender.BACKOFF_OVERRIDE = 0.002


def member_id_of(consumer: AIOKafkaConsumer) -> str:
    """Empty while it is no member of its group."""
    return str(consumer._coordinator.member_id)


def set_session_timeout(consumer: AIOKafkaConsumer, timeout_ms: int) -> None:
    """It holds from the next time that the consumer joins its group."""
    consumer._coordinator._session_timeout_ms = timeout_ms


async def stop_consumer(consumer: AIOKafkaConsumer) -> None:
    """Leave the group, if the broker is there to be told."""
    await _briefly(consumer.stop())
    await sever(consumer._client)


async def stop_producer(producer: AIOKafkaProducer) -> None:
    """Whatever is not yet sent is given up."""
    await sever(producer.client)
    producer._message_accumulator.fail_all(ProducerClosed())
    await _briefly(producer.stop())


async def sever(client: Any) -> None:
    """Close a client for good. Left alone, the tasks that use it would reconnect for ever."""

    def end_the_caller(*_: object, **__: object) -> NoReturn:
        raise asyncio.CancelledError

    client._get_conn = end_the_caller
    for connection in client._conns.values():
        connection._on_close_cb = None
        if connection._writer is not None:
            connection._writer.transport.abort()  # A tidy close waits for a silent peer.
    await _briefly(client.close())
    if client._md_update_fut is not None:
        client._md_update_fut.cancel()


async def _briefly(closing: Any) -> None:
    task = asyncio.ensure_future(closing)
    try:
        await asyncio.wait([task], timeout=_TIDY_STOP_S)
    finally:
        task.cancel()
    with suppress(asyncio.CancelledError, asyncio.InvalidStateError):
        task.exception()
