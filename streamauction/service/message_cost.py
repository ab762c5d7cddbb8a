"""What can be told of a message without validating it: its campaign, and its cost."""

import codecs
import re
from typing import Any

import msgspec

from streamauction.errors import RefusedError
from streamauction.messages.limits import ARRIVAL_TASKS_MAX
from streamauction.messages.parsing import read_object, readable_name
from streamauction.places.cells import steps_along

# Costs are rough microseconds. They are not timed, so that the same input takes the same course.
PLAIN_COST = 50
_PLAIN_BYTES_MAX = 4096
_BYTES_A_MICROSECOND = 5
_escapes_a_letter = re.compile(rb"\\u00[67]").search


class _Terms(msgspec.Struct):
    campaign: Any = None


class _Heading(msgspec.Struct):
    """All other fields are skipped, at about a gigabyte a second."""

    campaign: Any = None
    type: Any = None
    request: Any = None
    action: Any = None
    terms: _Terms | None = None


class _Point(msgspec.Struct):
    lon: float
    lat: float


class _Route(msgspec.Struct):
    route: list[list[float] | _Point] | None = None


_decode_heading = msgspec.json.Decoder(_Heading).decode
_decode_route = msgspec.json.Decoder(_Route, strict=False).decode


def are_plain(payloads: list[bytes]) -> bool:
    """Whether they are surely cheap: short, and no route or quote, however it is spelled."""
    if max(map(len, payloads), default=0) > _PLAIN_BYTES_MAX:
        return False
    joined = b"".join(payloads)
    is_escaped = b"\\" in joined and _escapes_a_letter(joined)
    return not (b"route" in joined or b"quote" in joined or is_escaped)


def may_be_delivery(payload: bytes) -> bool:
    return b"delivery" in payload or bool(_escapes_a_letter(payload))


def campaign_in(payload: bytes) -> tuple[str | None, bool]:
    """A gateway's message's campaign, and whether it only asks for a quote."""
    heading = _heading_of(payload)
    return readable_name(heading.campaign), heading.type == "quote"


def names_in_quote(payload: bytes) -> tuple[str | None, str | None]:
    """Its campaign and its request."""
    heading = _heading_of(payload)
    return readable_name(heading.campaign), readable_name(heading.request)


def target_in(command: bytes) -> tuple[str | None, bool]:
    """A command's campaign, and whether it opens that."""
    heading = _heading_of(command)
    if heading.action == "open" and heading.terms:
        return readable_name(heading.terms.campaign), True
    return readable_name(heading.campaign), False


def cost_of(payload: bytes, resolution: int | None, cost_max: int) -> int:
    """Of a gateway's message, to a campaign of cells of this size."""
    cost = PLAIN_COST + len(payload) // _BYTES_A_MICROSECOND
    if resolution is None or cost >= cost_max or are_plain([payload]):
        return min(cost, cost_max)
    try:
        points = _decode_route(payload.removeprefix(codecs.BOM_UTF8)).route or []
        route = [(p.lon, p.lat) if isinstance(p, _Point) else (p[0], p[1]) for p in points]
        return min(cost + steps_along(route, resolution, ARRIVAL_TASKS_MAX), cost_max)
    except (ValueError, IndexError, RecursionError):
        return cost_max


def _heading_of(payload: bytes) -> _Heading:
    try:
        return _decode_heading(payload.removeprefix(codecs.BOM_UTF8))
    except (ValueError, RecursionError):
        pass
    try:
        # The service's own parser takes a little more, such as NaN in a field that it ignores.
        fields = read_object(payload)
    except RefusedError:
        return _Heading()
    return _Heading(*map(fields.get, ("campaign", "type", "request")))
