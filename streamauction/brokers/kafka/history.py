"""Reads entries out of the journal topic."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Iterable, Iterator
from contextlib import aclosing, contextmanager

from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.cluster import Cluster, name_of
from streamauction.brokers.kafka.reader import ExpiredError, read_span
from streamauction.brokers.kafka.records import Record
from streamauction.brokers.kafka.stored import Assembler, Span, key_of_ours
from streamauction.brokers.kafka.topics import Topics
from streamauction.journal.store import Journal

Wanted = Callable[[str, Record], bool]
"""Asked of each record, with its campaign."""

RESTORE_HINT = "restore the journal from a backup, as docs/kafka.md describes"
_SLICE_ENTRIES = 1000


async def entries_in_span(
    cluster: Cluster, topics: Topics, span: Span, wanted: Wanted
) -> AsyncGenerator[list[tuple[int, bytes]], None]:
    """Encoded entries with their offsets, in slices that leave the event loop time for others."""
    partition, start, end = span
    log, assembler = topics.journal_log(partition), Assembler()
    found: list[tuple[int, bytes]] = []
    try:
        async with aclosing(read_span(cluster, log, start, end)) as fetches:
            async for records in fetches:
                for record in records:
                    campaign = key_of_ours(record, log.topic)
                    if wanted(campaign, record):
                        offset = record.offset
                        for entry in assembler.entries_in(campaign, record.value or b""):
                            found.append((offset, entry))
                    if len(found) >= _SLICE_ENTRIES:
                        yield found
                        found = []
                        await asyncio.sleep(0)
    except ExpiredError as error:
        raise BrokerError(
            f"state that is needed has expired or was deleted: {name_of(log)} no longer has "
            f"offset {error.cursor.position}; {RESTORE_HINT}"
        ) from None
    yield found


async def load_span(
    cluster: Cluster, topics: Topics, span: Span, wanted: Wanted, journal: Journal
) -> None:
    async with aclosing(entries_in_span(cluster, topics, span, wanted)) as slices:
        async for entries in slices:
            with explained_damage(topics):
                journal.merge([entry for _offset, entry in entries])
    journal.commit()


def check_whole(journal: Journal, campaigns: Iterable[str], topics: Topics) -> None:
    """Without one of its entries, a campaign could decide a user twice or overspend."""
    query = "SELECT count(*), max(number) FROM events WHERE campaign = ?"
    for campaign in campaigns:
        count, last_number = next(journal.rows(query, campaign))
        if count != last_number:
            raise BrokerError(
                f"state that is needed has expired or was deleted: {topics.journal} lacks "
                f"entries of the campaign {campaign!r}; {RESTORE_HINT}"
            )


@contextmanager
def explained_damage(topics: Topics) -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError):
        raise BrokerError(f"{topics.journal} holds a damaged entry; {RESTORE_HINT}") from None
