"""Work on a million tasks, done in Python so that other threads get their turns.

One call into C keeps the interpreter to itself, for seconds at this size.
"""

import heapq
import json
from collections.abc import Iterable
from decimal import Decimal
from json import scanner
from typing import Any

from pydantic_core import from_json

from streamauction.messages.limits import MESSAGE_BYTES_MAX

_SORTED_AT_ONCE = 50_000


def read_json(text: str) -> Any:
    """Fractional numbers become Decimals."""
    is_small = len(text) <= MESSAGE_BYTES_MAX
    if is_small or "\\ud" in text or "\\uD" in text:
        # Unlike Python's, this parser has a fixed depth limit and refuses half a surrogate pair.
        from_json(text, cache_strings=False)
    if is_small:
        return json.loads(text, parse_float=Decimal, parse_constant=Decimal)
    decoder: Any = json.JSONDecoder(parse_float=Decimal, parse_constant=Decimal)
    decoder.scan_once = scanner.py_make_scanner(decoder)  # type: ignore[attr-defined]
    return decoder.decode(text)


def write_json(fields: dict[str, Any]) -> bytes:
    """As `json.dumps` does."""
    return "".join(json.JSONEncoder().iterencode(fields)).encode()


def in_order(names: Iterable[str]) -> list[str]:
    unsorted = list(names)
    starts = range(0, len(unsorted), _SORTED_AT_ONCE)
    runs = [sorted(unsorted[start : start + _SORTED_AT_ONCE]) for start in starts]
    return runs[0] if len(runs) == 1 else list(heapq.merge(*runs))
