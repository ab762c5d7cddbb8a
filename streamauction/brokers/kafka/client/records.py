"""The bytes of a fetch, as committed records.

aiokafka's consumer fails for ever on a batch with a header name that is not UTF-8, which any
gateway can write. So batches are taken apart here, with its parts.
"""

import struct
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from aiokafka import codec
from aiokafka.errors import CorruptRecordException
from aiokafka.record.control_record import ABORT_MARKER, ControlRecord
from aiokafka.record.default_records import DefaultRecordBatch
from aiokafka.record.util import decode_varint

from streamauction.brokers.interface import BrokerAwayError, BrokerError

Headers = list[tuple[str, bytes | None]]

_BATCH_START = struct.Struct(">qiib")
_LENGTH_ENDS_AT = 12
_RECORDS_START_AT = 61
_DECOMPRESS: dict[int, Callable[[bytes], bytes]] = {
    0: bytes,
    1: codec.gzip_decode,
    2: codec.snappy_decode,
    3: codec.lz4_decode,
    4: codec.zstd_decode,
}


class Record(NamedTuple):
    """aiokafka's own records have the same attributes, and are passed on as they are."""

    offset: int
    timestamp: int
    key: bytes | None
    value: bytes | None
    headers: Headers


def committed_records(
    fetched: bytes,
    aborted: Sequence[tuple[int, int]],
    position: int,
    checked_key: bytes | None = None,
) -> tuple[list[Record], int]:
    """Those from `position` on, and the next position. `aborted` is (producer, first offset).

    Records with the `checked_key` are given even if they are damaged, as their reader can tell.
    """
    records: list[Record] = []
    to_come = sorted(aborted, key=lambda transaction: -transaction[1])
    aborting: set[int] = set()
    for raw in _whole_batches(fetched):
        batch = DefaultRecordBatch(raw)
        if not (batch.validate_crc() or _has_only_key(raw, checked_key)):
            raise BrokerAwayError(f"the batch at offset {batch.base_offset} fails its checksum")
        while to_come and to_come[-1][1] < batch.next_offset:
            aborting.add(to_come.pop()[0])
        if batch.is_control_batch:
            if aborting and any(ControlRecord.parse(mark.key) == ABORT_MARKER for mark in batch):
                aborting.discard(batch.producer_id)
        elif not (batch.is_transactional and batch.producer_id in aborting):
            try:
                inside = list(batch)
            except UnicodeDecodeError:
                inside = list(_read_leniently(batch, raw))
            if batch.base_offset < position:
                inside = [record for record in inside if record.offset >= position]
            records += inside
        position = max(position, batch.next_offset)
    return records, position


def end_of_markers(fetched: bytes, position: int) -> tuple[int, bool]:
    """The offset after the control batches from `position` on, and whether records start there."""
    for batch in map(DefaultRecordBatch, _whole_batches(fetched)):
        if not batch.is_control_batch:
            return batch.base_offset, True
        position = batch.next_offset
    return position, False


def _has_only_key(raw: bytes, key: bytes | None) -> bool:
    try:
        return key is not None and {record.key for record in DefaultRecordBatch(raw)} == {key}
    except (CorruptRecordException, ValueError, IndexError):
        return False


def _whole_batches(fetched: bytes) -> Iterator[bytes]:
    start = 0
    while start + _BATCH_START.size <= len(fetched):
        offset, length, _epoch, version = _BATCH_START.unpack_from(fetched, start)
        end = start + _LENGTH_ENDS_AT + length
        if end > len(fetched):
            return
        if version < 2:
            raise BrokerError(f"the record at offset {offset} has a format from before Kafka 0.11")
        yield fetched[start:end]
        start = end


def _read_leniently(batch: Any, raw: bytes) -> Iterator[Record]:
    body = bytearray(_DECOMPRESS[batch.compression_type](raw[_RECORDS_START_AT:]))
    at = 0

    def number() -> int:
        nonlocal at
        value, at = decode_varint(body, at)
        return int(value)

    def field() -> bytes | None:
        nonlocal at
        if (length := number()) < 0:
            return None
        at += length
        return bytes(body[at - length : at])

    while at < len(body):
        _length, _attributes, _time_delta, offset_delta = number(), number(), number(), number()
        key, value = field(), field()
        headers = [((field() or b"").decode(errors="replace"), field()) for _ in range(number())]
        yield Record(batch.base_offset + offset_delta, batch.max_timestamp, key, value, headers)
