"""Kafka's errors, sorted by what can be done about them."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from aiokafka import errors

from streamauction.backoff import Backoff
from streamauction.brokers.interface import BrokerAwayError, BrokerError

Result = TypeVar("Result")

PATIENCE_S = 20.0
"""Longer than a cluster takes to replace a node that is silent."""

_INVALID_RECORD = 87
TOO_LARGE = {errors.MessageSizeTooLargeError.errno, errors.RecordListTooLargeError.errno}
INVALID = {errors.CorruptRecordException.errno, errors.InvalidTimestampError.errno, _INVALID_RECORD}
NOT_ALLOWED = {
    errors.TopicAuthorizationFailedError.errno,
    errors.GroupAuthorizationFailedError.errno,
    errors.ClusterAuthorizationFailedError.errno,
    errors.TransactionalIdAuthorizationFailed.errno,
}
_WORDS = {
    errors.InvalidProducerEpoch.errno: "another writer has taken over",
    errors.NotEnoughReplicasError.errno: "fewer replicas are in sync than min.insync.replicas",
    _INVALID_RECORD: "the topic's rules reject the record",
}


class DeniedError(BrokerError):
    """An access rule or a topic's limit is in the way. An operator can lift it while we run."""


class MissingApiError(BrokerError):
    """The cluster lacks a request, or every version of it that we speak."""


class UnansweredError(BrokerAwayError):
    """The request was sent. It may have taken effect, or may do so at any later time."""


class WriterUnusableError(BrokerAwayError):
    """This writer must write nothing more. A new one may succeed."""


def failure_of(code: int, action: str) -> DeniedError | BrokerAwayError:
    """`action` completes the words "could not"."""
    cause = f"{_WORDS.get(code) or errors.for_code(code).message} (error {code})"
    if code in NOT_ALLOWED:
        return DeniedError(f"Kafka's access rules do not let us {action}: {cause}")
    if code in TOO_LARGE:
        return DeniedError(f"could not {action}: the message is over its max.message.bytes")
    kind = DeniedError if code in INVALID else BrokerAwayError
    return kind(f"could not {action}: {cause}")


def check(code: int, action: str) -> None:
    if code:
        raise failure_of(code, action)


def check_write(code: int, action: str) -> None:
    """Unless Kafka says to ask again, an error leaves the writer's standing in doubt."""
    if code:
        failure = failure_of(code, action)
        passing = errors.for_code(code).retriable or code == errors.ConcurrentTransactions.errno
        raise (
            failure
            if passing or isinstance(failure, DeniedError)
            else WriterUnusableError(str(failure))
        )


async def patiently(
    attempt: Callable[[], Awaitable[Result]], patience_s: float = PATIENCE_S
) -> Result:
    """Leaders move and new topics take a moment to appear, so one failure means little."""
    loop = asyncio.get_running_loop()
    deadline, backoff = loop.time() + patience_s, Backoff(0.005, 0.25)
    while True:
        try:
            return await attempt()
        except BrokerAwayError as error:
            if isinstance(error, WriterUnusableError) or loop.time() >= deadline:
                raise
        await backoff.wait()


async def all_of(*work: Awaitable[Result]) -> list[Result]:
    """Like `gather`, but a failure cancels the rest, so that no request outlives its caller."""
    if len(work) == 1:
        return [await work[0]]
    tasks = [asyncio.ensure_future(job) for job in work]
    try:
        return await asyncio.gather(*tasks)
    except BaseException:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        raise
