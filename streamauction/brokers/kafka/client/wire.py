"""Requests in versions that aiokafka would not choose, or does not have."""

from io import BytesIO
from typing import Any

from aiokafka.protocol.api import RequestHeader_v2, RequestStruct, Response, ResponseHeader_v1
from aiokafka.protocol.fetch import FetchRequest
from aiokafka.protocol.types import (
    Boolean,
    CompactArray,
    CompactString,
    Int8,
    Int16,
    Int32,
    Schema,
    UnsignedVarInt32,
)

Versions = dict[int, tuple[int, int]]

_TEXT = CompactString("utf-8")
_LAST_FETCH_FOR_LEADERS = 10


class _Tags:
    """We send none and read none. aiokafka's own differ between its releases."""

    @staticmethod
    def encode(_: None) -> bytes:
        return b"\0"

    @staticmethod
    def decode(data: BytesIO) -> None:
        for _ in range(UnsignedVarInt32.decode(data)):
            UnsignedVarInt32.decode(data)
            data.read(UnsignedVarInt32.decode(data))

    repr = staticmethod(repr)


_TAGS = ("tags", _Tags)


class FetchFromLeader(FetchRequest):  # type: ignore[misc]
    """A follower answers later versions, so we would never learn that the leader has moved."""

    API_NAME = "Fetch"

    def prepare(self, versions: Versions) -> Any:
        if self.API_KEY not in versions:
            raise NotImplementedError
        oldest, newest = versions[self.API_KEY]
        newest = max(oldest, min(newest, _LAST_FETCH_FOR_LEADERS))
        return super().prepare({self.API_KEY: (oldest, newest)})


class _TrialAnswer(Response):  # type: ignore[misc]
    API_KEY = 19
    API_VERSION = 5
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        (
            "topics",
            CompactArray(
                ("name", _TEXT),
                ("error_code", Int16),
                ("error_message", _TEXT),
                ("partitions", Int32),
                ("replicas", Int16),
                (
                    "settings",
                    CompactArray(
                        ("name", _TEXT),
                        ("value", _TEXT),
                        ("read_only", Boolean),
                        ("source", Int8),
                        ("sensitive", Boolean),
                        _TAGS,
                    ),
                ),
                _TAGS,
            ),
        ),
        _TAGS,
    )


class TrialCreation(RequestStruct):  # type: ignore[misc]
    """Creates nothing, and tells what a topic would get by default. It needs Kafka 2.4."""

    API_KEY = 19
    API_VERSION = 5
    RESPONSE_TYPE = _TrialAnswer
    SCHEMA = Schema(
        (
            "topics",
            CompactArray(
                ("name", _TEXT),
                ("partitions", Int32),
                ("replicas", Int16),
                ("assignments", CompactArray(Int32)),
                ("settings", CompactArray(Int32)),
                _TAGS,
            ),
        ),
        ("timeout_ms", Int32),
        ("validate_only", Boolean),
        _TAGS,
    )

    @classmethod
    def of(cls, topic: str, timeout_ms: int) -> "TrialCreation":
        return cls([(topic, 1, -1, [], [], None)], timeout_ms, True, None)

    def build_request_header(self, correlation_id: int, client_id: str) -> Any:
        return RequestHeader_v2(self, correlation_id, client_id)

    def parse_response_header(self, read_buffer: BytesIO) -> Any:
        return ResponseHeader_v1.decode(read_buffer)

    def prepare(self, versions: Versions) -> Any:
        oldest, newest = versions.get(self.API_KEY, (0, 0))
        if not oldest <= self.API_VERSION <= newest:
            raise NotImplementedError
        return self
