"""A trace of arrivals, streamed from JSON Lines, a JSON array or CSV."""

import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TypeVar

from streamauction.errors import RefusedError
from streamauction.files.json_items import json_items
from streamauction.files.source import peek, read_chunks, split_lines
from streamauction.messages.control import TraceLine
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.parsing import parse_trace_line, read_object, validate_trace_line
from streamauction.messages.plain_bids import PlainBid, read_plain_bid
from streamauction.replay.trace_table import line_too_large, table_arrivals

_Parsed = TypeVar("_Parsed")

_HEAD_BYTES_MAX = 2 * MESSAGE_BYTES_MAX
_HEAD_LINES = 50
_says_nothing = re.compile(rb"[\s\0]*+(```\w*+\s*+)?").fullmatch
# A first line such as `[1, 2]` or `{` is only a bad line if whole objects stand under it.
_starts_spread_json = re.compile(
    rb'\s*+(\[\s*+(\]\s*\Z|\Z)|\{[ \t]*[\r\n]\s*"|\[\s*+\{(?![^\r\n]*\][ \t]*[\r\n]+\{))'
).match
_leading_remarks = re.compile(rb"(\s*+(//|```)[^\n]*+)++").match
_has_an_object_line = re.compile(rb'(\A|[\r\n])[ \t]*\{[ \t]*"').search
_has_a_whole_object_line = re.compile(rb'\s*+\{[ \t]*"[^\r\n]*[\r\n]').match


def read_trace(
    path: Path, campaign: str | None = None
) -> Iterator[tuple[int, TraceLine | RefusedError]]:
    """Each arrival, or the refusal of its line, with the line's number.

    The path `-` is standard input. `campaign` stands in where an arrival names none.
    """
    return _read(path, campaign, parse_trace_line)


def read_trace_quickly(
    path: Path, campaign: str
) -> Iterator[tuple[int, PlainBid | TraceLine | RefusedError]]:
    return _read(path, campaign, lambda line: read_plain_bid(line) or parse_trace_line(line))


def _read(
    path: Path, campaign: str | None, parse: Callable[[bytes], _Parsed]
) -> Iterator[tuple[int, _Parsed | TraceLine | RefusedError]]:
    head, chunks = peek(read_chunks(path), _shows_the_format)
    remarks = _leading_remarks(head)
    start = head[remarks.end() :] if remarks else head
    if _starts_spread_json(start) or _is_an_array_with_a_bad_start(start):
        return _parsed(json_items(chunks, path, MESSAGE_BYTES_MAX), campaign, parse)
    if _has_an_object_line(head) or _cannot_start_a_table(head):
        return _parsed(enumerate(split_lines(chunks, MESSAGE_BYTES_MAX), 1), campaign, parse)
    return table_arrivals(chunks, path, campaign)


def _shows_the_format(head: bytes) -> bool:
    return (
        bool(_has_a_whole_object_line(head))
        or len(head) > _HEAD_BYTES_MAX
        or head.lstrip().count(b"\n") > _HEAD_LINES
    )


def _is_an_array_with_a_bad_start(head: bytes) -> bool:
    first_line = head.lstrip().partition(b"\n")[0].rstrip()
    is_alone = first_line == head.strip()
    return first_line.startswith(b"[") and (
        is_alone or first_line == b"[" or first_line.endswith(b",")
    )


def _cannot_start_a_table(head: bytes) -> bool:
    first_line = next(iter(head.lstrip().splitlines()), b"")
    return first_line[:1] in (b"", b"{") or len(first_line) > MESSAGE_BYTES_MAX


def _parsed(
    payloads: Iterable[tuple[int, bytes]], campaign: str | None, parse: Callable[[bytes], _Parsed]
) -> Iterator[tuple[int, _Parsed | TraceLine | RefusedError]]:
    arrival: _Parsed | TraceLine | RefusedError
    for line, payload in payloads:
        try:
            arrival = parse(payload)
        except RefusedError as refusal:
            if len(payload) > MESSAGE_BYTES_MAX:
                arrival = line_too_large()
            elif _says_nothing(payload):
                continue
            elif campaign is None or refusal.campaign is not None:
                arrival = refusal
            else:
                arrival = _in_campaign(payload, campaign)
        yield line, arrival


def _in_campaign(payload: bytes, campaign: str) -> TraceLine | RefusedError:
    try:
        return validate_trace_line({"campaign": campaign} | read_object(payload))
    except RefusedError as refusal:
        return refusal
