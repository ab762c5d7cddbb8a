"""The records of the journal and state topics. Later releases must read these for ever.

A journal record's key is a campaign, and its value is entries, each ending in a newline. A value
that ends otherwise goes on in the campaign's next record. The state topic is an index of the
journal, partition by partition, with a `Place` for each campaign and one `Header`.
"""

from collections.abc import Iterator, Sequence
from typing import Self

from pydantic import BaseModel, ValidationError

from streamauction.brokers.interface import BrokerError
from streamauction.brokers.kafka.records import Headers, Record
from streamauction.brokers.kafka.writer import Draft
from streamauction.journal.codec import FORMAT_VERSION

HEADER_KEY = " "
"""No campaign's name is blank."""

Span = tuple[int, int, int]
"""A journal partition, a first offset, and the offset after the last."""

_FORMAT: Headers = [("format", b"%d" % FORMAT_VERSION)]
_SPANS_MAX = 32
_GAP_WORTH_A_SPAN = 64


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


class Place(_StateRecord):
    start: int | None = None
    """While the campaign is open, all of its entries lie at or after this offset."""
    spans: list[Span] = []
    """Once it is closed, all of its entries lie in these."""
    closed: str | None = None
    """The `closed` entry."""
    last: str | None = None
    """The last entry, and its number."""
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


def journal_drafts(campaign: str, entries: Sequence[bytes], bytes_max: int) -> Iterator[Draft]:
    key, text = campaign.encode(), b"\n".join([*entries, b""])
    for start in range(0, len(text), bytes_max):
        yield key, text[start : start + bytes_max], _FORMAT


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
    """Puts entries that were cut over several records together again."""

    def __init__(self) -> None:
        self._pieces: dict[str, list[bytes]] = {}

    def entries_in(self, campaign: str, value: bytes) -> list[bytes]:
        *entries, rest = value.split(b"\n")
        if entries and campaign in self._pieces:
            entries[0] = b"".join([*self._pieces.pop(campaign), entries[0]])
        if rest:
            self._pieces.setdefault(campaign, []).append(rest)
        return entries
