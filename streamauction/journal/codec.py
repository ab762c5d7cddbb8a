"""Events and snapshots as bytes. SQLite and Kafka store the same encoding.

An event is a JSON array: its tag, then its fields in order. A snapshot is a JSON object.
"""

import msgspec

from streamauction.auction.events import Event
from streamauction.auction.state import Snapshot
from streamauction.journal import format_1

FORMAT_VERSION = 3
"""Format 3 has more kinds of events than 2, and more fields. Its records are laid out alike."""

_encode = msgspec.json.Encoder().encode
_decode_event = msgspec.json.Decoder[Event](Event).decode
_decode_snapshot = msgspec.json.Decoder(Snapshot).decode


def encode_event(event: Event) -> bytes:
    """One line of UTF-8, with no newline in it."""
    return _encode(event)


def decode_event(record: bytes) -> Event:
    """Of any format. Raises `ValueError` for what is no event, or one of an unknown kind."""
    try:
        return _decode_event(record)
    except msgspec.ValidationError as error:
        if not format_1.holds(record):
            raise ValueError(str(error)) from None
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
    return format_1.decode(record)


def kind_of(event: Event | type[Event]) -> str:
    return str(event.__struct_config__.tag)


def encode_snapshot(snapshot: Snapshot) -> bytes:
    """One line of UTF-8, with no newline in it."""
    return _encode(snapshot)


def decode_snapshot(record: bytes) -> Snapshot:
    try:
        return _decode_snapshot(record)
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None
