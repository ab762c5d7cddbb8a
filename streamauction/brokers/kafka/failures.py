"""Kafka's errors, sorted by what can be done about them."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiokafka import errors

from streamauction.brokers.interface import BrokerAwayError, BrokerError

Result = TypeVar("Result")

PATIENCE_S = 10.0
NETWORK_FAILURES = (errors.KafkaError, OSError)
TOO_LARGE = (errors.MessageSizeTooLargeError, errors.RecordListTooLargeError)
NOT_ALLOWED = (
    errors.TopicAuthorizationFailedError,
    errors.GroupAuthorizationFailedError,
    errors.ClusterAuthorizationFailedError,
    errors.TransactionalIdAuthorizationFailed,
)


class DeniedError(BrokerError):
    """An access rule or a size limit is in the way. An operator can lift it while we run."""


def failure_of(error: BaseException, action: str) -> BrokerError | BrokerAwayError:
    """`action` completes the words "could not"."""
    cause = " ".join(str(error).split()) or type(error).__name__
    if isinstance(error, NOT_ALLOWED):
        return DeniedError(f"Kafka's access rules do not let us {action}: {cause}")
    if isinstance(error, TOO_LARGE):
        return DeniedError(f"could not {action}: the message is over its max.message.bytes")
    return BrokerAwayError(f"could not {action}: {cause}")


def check(code: int, action: str) -> None:
    if code:
        raise failure_of(errors.for_code(code)(), action)


async def patiently(
    attempt: Callable[[], Awaitable[Result]], patience_s: float = PATIENCE_S
) -> Result:
    """Leaders move and new topics take a moment to appear, so one failure means little."""
    loop = asyncio.get_running_loop()
    deadline, pause_s = loop.time() + patience_s, 0.02
    while True:
        try:
            return await attempt()
        except BrokerAwayError:
            if loop.time() >= deadline:
                raise
        await asyncio.sleep(pause_s)
        pause_s = min(1.5 * pause_s, 0.5)
