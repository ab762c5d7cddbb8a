"""The records of the journal and state topics. Later releases must read these for ever.

A journal record's key is a campaign, and its value is events, each ending in a newline. A value
that ends otherwise goes on in the campaign's next record. Records with the blank key are parts of
checkpoints, which can be made again from the events. The state topic is an index of the journal,
partition by partition, with a `Place` for each campaign and one `Header`.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

from pydantic import BaseModel, ValidationError

from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.client.records import Headers, Record
from streamauction.brokers.kafka.client.writer import Draft
from streamauction.journal.codec import FORMAT_VERSION

BLANK_KEY = " "
"""That of a checkpoint and of the header. No campaign's name is blank."""

Span = tuple[int, int, int]
"""A journal partition, a first offset, and the offset after the last."""

_FORMAT: Headers = [("format", b"%d" % FORMAT_VERSION)]
_SPANS_MAX = 32
_GAP_WORTH_A_SPAN = 64
# An old bid is looked up by its record, all of which must then be decoded.
_RECORD_BYTES = 8192


class Location(NamedTuple):
    partition: int
    offset: int


class Blob(NamedTuple):
    """Bytes of a checkpoint, in the records that follow each other from this offset."""

    partition: int
    offset: int
    size: int
    checksum: int


class StoredRun(NamedTuple):
    """A sorted part of a campaign's index of bids."""

    base: Location
    """What its offsets count from."""
    blob: Blob


class _StateRecord(BaseModel):
    def draft(self, key: str) -> Draft:
        return key.encode(), self.model_dump_json(exclude_defaults=True).encode(), _FORMAT

    @classmethod
    def read(cls, value: bytes, topic: str) -> Self:
        try:
            return cls.model_validate_json(value)
        except ValidationError:
            raise BrokerError(f"{topic} is damaged; delete it, and it is built again") from None


class Header(_StateRecord):
    partitions: int
    """The number of shards under which this partition was last written."""
    campaigns: int
    """The number of places, by which a missing one is noticed."""
    settled: bool
    """Whether it has a place for every campaign that it owns under that number."""
    tail: int = 0
    """The offset after the last checkpoint. No event that a snapshot lacks lies before it."""


class Place(_StateRecord):
    start: int | None = None
    """While the campaign is open, all of its events lie at or after this offset."""
    snapshot: Blob | None = None
    """While it is open: its latest snapshot, and then its last few decisions, one to a line."""
    runs: list[StoredRun] = []
    indexed_seq: int = 0
    """The runs hold the decisions up to this one."""
    opening: Location | None = None
    """Of the `opened` or `final terms` event, once a checkpoint has seen it."""
    spans: list[Span] = []
    """Once it is closed, the events that no checkpoint has seen lie in these."""
    closed: str | None = None
    """The `closed` event."""
    last: str | None = None
    """The last event, and its number."""
    last_number: int = 0


def joined(spans: Sequence[Span]) -> list[Span]:
    """Few spans that cover all those given."""
    gap_max = _GAP_WORTH_A_SPAN
    while True:
        result: list[Span] = []
        for partition, start, end in sorted(spans):
            if result and result[-1][0] == partition and start <= result[-1][2] + gap_max:
                result[-1] = partition, result[-1][1], max(end, result[-1][2])
            else:
                result.append((partition, start, end))
        if len(result) <= max(_SPANS_MAX, len({span[0] for span in result})):
            return result
        gap_max *= 4


def pack_events(
    campaign: str, encoded: Sequence[bytes], drafts: list[Draft], bytes_max: int
) -> list[int]:
    """Adds their records to `drafts`. Returns the number of the one in which each begins."""
    places: list[int] = []
    first, size, size_max = 0, 0, min(_RECORD_BYTES, bytes_max // 2)
    for end, event in enumerate(encoded, 1):
        size += len(event)
        if end == len(encoded) or size + len(encoded[end]) > size_max:
            places += [len(drafts)] * (end - first)
            drafts += cut(campaign, b"\n".join([*encoded[first:end], b""]), bytes_max)
            first, size = end, 0
    return places


def cut(key: str, value: bytes, bytes_max: int) -> list[Draft]:
    starts = range(0, len(value), bytes_max)
    return [(key.encode(), value[start : start + bytes_max], _FORMAT) for start in starts]


def key_of_ours(record: Record, topic: str) -> str:
    """Also checks that this release can read the record."""
    if record.headers != _FORMAT or not record.key:
        version = dict(record.headers).get("format") or b""
        if not (version.isdigit() and record.key):
            raise BrokerError(f"offset {record.offset} of {topic} was not written by streamauction")
        if int(version) > FORMAT_VERSION:
            raise BrokerError(
                f"{topic} has format {int(version)}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade streamauction"
            )
    return record.key.decode(errors="replace")


class Assembler:
    """Puts events that were cut over several records together again."""

    def __init__(self) -> None:
        self._begun: dict[str, tuple[int, list[bytes]]] = {}

    def events_in(self, campaign: str, offset: int, value: bytes) -> list[tuple[range, bytes]]:
        """Those that end in this record, each with the offsets that it lies in."""
        *lines, rest = value.split(b"\n")
        here = range(offset, offset + 1)
        events = [(here, line) for line in lines]
        if lines and campaign in self._begun:
            first, pieces = self._begun.pop(campaign)
            events[0] = range(first, offset + 1), b"".join([*pieces, lines[0]])
        if rest:
            self._begun.setdefault(campaign, (offset, []))[1].append(rest)
        return events
