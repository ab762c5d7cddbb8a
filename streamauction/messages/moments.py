"""Times are ISO 8601 on the wire and whole milliseconds since 1970 inside."""

import time
from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
FIRST_MS = (datetime.min.replace(tzinfo=UTC) - _EPOCH) // _MILLISECOND
LAST_MS = (datetime.max.replace(tzinfo=UTC) - _EPOCH) // _MILLISECOND


def now_ms() -> int:
    """By the system's clock. The auctioneer has a clock of its own, which doubts this one."""
    return time.time_ns() // 1_000_000


def to_ms(moment: datetime) -> int:
    """A time with no zone is taken as UTC."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // _MILLISECOND


def from_ms(time_ms: int) -> datetime:
    return _EPOCH + time_ms * _MILLISECOND


def format_ms(time_ms: int) -> str:
    return from_ms(time_ms).isoformat(timespec="milliseconds").replace("+00:00", "Z")


def to_optional_ms(moment: datetime | None) -> int | None:
    return None if moment is None else to_ms(moment)


def from_optional_ms(time_ms: int | None) -> datetime | None:
    return None if time_ms is None else from_ms(time_ms)
