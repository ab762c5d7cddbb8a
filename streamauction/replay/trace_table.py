"""The lines of a CSV trace."""

import json
import re
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from streamauction.errors import RefusedError
from streamauction.files.dates import Dates
from streamauction.files.numerals import AmbiguousError, Amounts
from streamauction.files.sheet import Row, Sheet, decoded_text, has_no_value, is_rounded_id
from streamauction.files.source import Chunks, FileError, OtherKindError, quoted
from streamauction.files.table import Table, find_table
from streamauction.messages.control import STEP_TYPES, TraceLine
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.parsing import readable_name, validate_trace_line
from streamauction.places.spellings import read_route

_TITLES = {
    "campaign": ("campaign id", "campaign name"),
    "user": ("user id", "userid", "user name", "username", "payee"),
    "bid": ("bid amount", "price", "cost"),
    "tasks": ("task", "task ids", "cells"),
    "route": (),
    "time": ("timestamp", "datetime", "date time", "date"),
    "offer": ("offer id", "offerid", "offer name"),
    "gateway": ("gateway id", "gateway name", "sender"),
    "type": ("message type", "line type"),
    "currency": (),
    "request": (),
}
_OPTIONAL = ("time", "offer", "gateway", "currency", "request")
_TYPES = ("delivery", "quote", *STEP_TYPES)
_TYPES_BY_OTHER_NAMES = dict.fromkeys(("deliver", "delivered", "deliveries"), "delivery")
_is_grouped = re.compile(r"[1-9]\d{0,2}([,. ]\d{3})+").fullmatch
_between_tasks = re.compile(r"[,;|]")
_quoted_names = re.compile(r"'([^']*)'").findall
_is_python_list = re.compile(r"\[\s*('[^'\\]*'\s*,?\s*)++\]").fullmatch


def line_too_large() -> RefusedError:
    return RefusedError("too_large", f"the line is over the limit of {MESSAGE_BYTES_MAX:,} bytes")


def table_arrivals(
    chunks: Chunks, path: Path, campaign: str | None
) -> Iterator[tuple[int, TraceLine | RefusedError]]:
    table = find_table(Sheet(chunks, MESSAGE_BYTES_MAX), path, _TITLES, _names_an_arrival)
    if table is None:
        raise OtherKindError(
            path, "is not a trace: it holds no JSON objects and no columns user, bid and tasks"
        )
    if campaign is None and "campaign" not in table.columns:
        raise FileError(path, "has no campaign column; add one, or name the campaign")
    readers: dict[str, Callable[[str], Any]] = {
        "campaign": str,
        "user": _name,
        "bid": Amounts(table.sample_of("bid"), table.separator).read,
        "tasks": _tasks,
        "route": _route,
        "offer": _offer,
        "gateway": str,
        "currency": str.upper,
        "request": str,
        "type": _type,
        "time": Dates(table.sample_of("time")).read,
    }
    for row in table.rows:
        try:
            if not _is_a_sum(row, table):
                yield row.line, _arrival(row, table, readers, campaign)
        except RefusedError as refusal:
            yield row.line, refusal
        except AmbiguousError as error:
            raise FileError(path, str(error), row.line) from None


def _names_an_arrival(fields: Collection[str]) -> bool:
    return "user" in fields and "bid" in fields and ("tasks" in fields or "route" in fields)


def _is_a_sum(row: Row, table: Table) -> bool:
    """Such a row would otherwise bid as a user named Total."""
    offers = (row.cell(table.columns.get(field)) for field in ("tasks", "route"))
    return not any(offers) and row.is_total()


def _arrival(
    row: Row, table: Table, readers: dict[str, Callable[[str], Any]], campaign: str | None
) -> TraceLine:
    if row.too_long:
        raise line_too_large()
    fields: dict[str, Any] = {} if campaign is None else {"campaign": campaign}
    where = ""
    try:
        table.check_shape(row)
        is_a_bid = not _type(row.cell(table.columns.get("type")))
        for field, read in readers.items():
            cell = row.cell(table.columns.get(field))
            is_optional = field in _OPTIONAL or (field == "bid" and not is_a_bid)
            if cell and not (is_optional and has_no_value(cell)):
                where = f"{field}: "
                fields[field] = read(decoded_text(cell))
    except AmbiguousError as error:
        raise AmbiguousError(f"{where}{error}") from None
    except ValueError as error:
        names = (readable_name(fields.get(field)) for field in ("campaign", "user"))
        raise RefusedError("malformed", f"{where}{error}", *names) from None
    # An empty cell offers nothing, but a row that stops before the cell was cut short.
    if "route" not in fields and table.columns.get("tasks", len(row.cells)) < len(row.cells):
        fields.setdefault("tasks", [])
    return validate_trace_line({key: v for key, v in fields.items() if v is not None})


def _type(cell: str) -> str | None:
    """Other words are ignored, as a table may well have types of its own, such as bus and tram."""
    word = cell.casefold()
    return word if word in _TYPES else _TYPES_BY_OTHER_NAMES.get(word)


def _name(cell: str) -> str:
    if is_rounded_id(cell):
        raise ValueError(f"{quoted(cell)} was rounded by a spreadsheet; save the column as text")
    return cell


def _offer(cell: str) -> str:
    """A number that was saved as 17.0 or 1,017 must not become a new offer."""
    if _is_grouped(cell):
        raise ValueError(f"{quoted(cell)} looks like a formatted number; save the column as text")
    whole = _name(cell).removesuffix(".0")
    return whole if whole.isdigit() else cell


def _tasks(cell: str) -> Any:
    if _is_python_list(cell):
        return _quoted_names(cell)
    if cell.startswith("["):
        return _json_list(cell)
    if _between_tasks.search(cell):
        return [name for part in _between_tasks.split(cell) if (name := part.strip())]
    return cell.split()


def _route(cell: str) -> Any:
    return _json_list(cell) if cell.startswith("[") else read_route(cell)


def _json_list(cell: str) -> Any:
    try:
        return json.loads(cell)
    except (ValueError, RecursionError):
        raise ValueError(f"{quoted(cell)} is not a JSON list") from None
