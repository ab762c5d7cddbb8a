"""Reads the events in a stretch of the journal topic."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, contextmanager
from typing import NamedTuple

from streamauction.auction.events import Event
from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.client.cluster import Cluster, name_of
from streamauction.brokers.kafka.client.reader import ExpiredError, read_span
from streamauction.brokers.kafka.client.records import Record
from streamauction.brokers.kafka.journal.stored import (
    BLANK_KEY,
    Assembler,
    Location,
    Span,
    key_of_ours,
)
from streamauction.brokers.kafka.topics import Topics
from streamauction.journal.codec import decode_event
from streamauction.journal.store import Journal

Wanted = Callable[[str, Record], bool]
"""Asked of each record of events, with its campaign."""

RESTORE_HINT = "restore the journal from a backup, as docs/programme/storage.md describes"
_SLICE_EVENTS = 1000


class DamagedCheckpointError(BrokerError):
    """It lies where it should, and fails its checksum."""


class Found(NamedTuple):
    event: Event
    encoded: bytes
    offsets: range


async def events_in_span(
    cluster: Cluster, topics: Topics, span: Span, wanted: Wanted
) -> AsyncGenerator[list[Found], None]:
    """In slices that leave the event loop time for others. Format 1 may hold an event twice."""
    partition, start, end = span
    log, assembler = topics.journal_log(partition), Assembler()
    found: list[Found] = []
    try:
        async with aclosing(read_span(cluster, log, start, end, BLANK_KEY.encode())) as fetches:
            async for records in fetches:
                for record in records:
                    campaign = key_of_ours(record, log.topic)
                    if campaign != BLANK_KEY and wanted(campaign, record):
                        lines = assembler.events_in(campaign, record.offset, record.value or b"")
                        with explained_damage(topics):
                            found += [Found(decode_event(line), line, at) for at, line in lines]
                    if len(found) >= _SLICE_EVENTS:
                        yield found
                        found = []
                        await asyncio.sleep(0)
    except ExpiredError as error:
        raise expired(topics, Location(partition, error.cursor.position)) from None
    yield found


async def load_span(
    cluster: Cluster, topics: Topics, span: Span, wanted: Wanted, journal: Journal
) -> None:
    async with aclosing(events_in_span(cluster, topics, span, wanted)) as slices:
        async for found in slices:
            journal.merge([one.event for one in found], [one.encoded for one in found])
    journal.commit()


def check_whole(journal: Journal, campaign: str, topics: Topics, after: int = 0) -> None:
    """Without one of its events, a campaign could decide a bid twice or overspend."""
    query = "SELECT count(*), max(number) FROM events WHERE campaign = ? AND number > ?"
    count, last_number = next(journal.rows(query, campaign, after))
    if after + count != (last_number or after) or not after + count:
        raise incomplete(topics, campaign)


def incomplete(topics: Topics, campaign: str) -> BrokerError:
    return _lost(f"{topics.journal} lacks events of the campaign {campaign!r}")


def expired(topics: Topics, position: Location) -> BrokerError:
    log = topics.journal_log(position.partition)
    return _lost(f"{name_of(log)} no longer has offset {position.offset}")


def out_of_date(topics: Topics, kind: type[BrokerError] = BrokerError) -> BrokerError:
    return kind(f"{topics.state} is out of date; delete it, and it is built again")


@contextmanager
def explained_damage(topics: Topics) -> Iterator[None]:
    try:
        yield
    except ValueError:
        raise BrokerError(f"{topics.journal} holds a damaged event; {RESTORE_HINT}") from None


def _lost(what: str) -> BrokerError:
    return BrokerError(f"state that is needed has expired or was deleted: {what}; {RESTORE_HINT}")
