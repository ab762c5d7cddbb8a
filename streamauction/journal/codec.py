"""An entry as bytes: a JSON array of its fields. SQLite and Kafka store the same encoding."""

from pydantic_core import from_json, to_json

from streamauction.auction.entries import Entry

FORMAT_VERSION = 1


def encode_entry(entry: Entry) -> bytes:
    """One line of UTF-8, with no newline in it."""
    return to_json(tuple(entry))


def decode_entry(record: bytes) -> Entry:
    fields = from_json(record, cache_strings=False)  # The cache doubles the time.
    if fields[_BODY] is not None:
        fields[_BODY] = fields[_BODY].encode()
    fields[_TASKS] = tuple(fields[_TASKS])
    return Entry(*fields)


_BODY = Entry._fields.index("body")
_TASKS = Entry._fields.index("tasks")
