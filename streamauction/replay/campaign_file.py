"""A campaign from a JSON or TOML file, with its tasks listed, in a CSV file or as an area."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import fields, replace
from decimal import Decimal
from pathlib import Path
from types import MappingProxyType
from typing import Any

from streamauction.errors import RefusedError
from streamauction.files.dates import short_duration
from streamauction.files.documents import read_document
from streamauction.files.numerals import Amounts
from streamauction.files.sheet import (
    HEADER_ROWS_MAX,
    Row,
    Sheet,
    decoded_text,
    says_total,
    usual_width,
)
from streamauction.files.source import FileError, name_of, quoted, read_chunks
from streamauction.files.table import Table, find_table
from streamauction.messages.campaign import Campaign, Limits
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX, CONTROL_BYTES_MAX, MESSAGE_BYTES_MAX
from streamauction.messages.money import read_amount, unknown_currency
from streamauction.messages.parsing import validate
from streamauction.places.area import KM_IN_A_UNIT, AreaKeys, area_values
from streamauction.places.cells import DEFAULT_RESOLUTION, RESOLUTION_MAX

_AREA_KEYS = tuple(key.name for key in fields(AreaKeys))
_AREA_CHOICES = {"axis_order": ("lon-lat", "lat-lon"), "radius_unit": tuple(KM_IN_A_UNIT)}
_ISO_DECIMALS_MAX = 4
_DURATIONS = ("refill", "deliver_within")
_SAFEGUARDS = ("budget", "budget_per_day", *Limits.model_fields)
_TITLES = {
    "task": ("tasks", "task id", "task name", "cell", "cell id", "h3", "h3 index", "h3 cell", "id"),
    "value": ("values", "task value", "cell value", "worth", "price", "amount"),
}


def _ignore(_warning: str) -> None:
    pass


def read_campaign(
    path: Path,
    overrides: Mapping[str, object] = MappingProxyType({}),
    warn: Callable[[str], None] = _ignore,
) -> Campaign:
    """`overrides` replace the file's keys before anything is checked.

    `warn` hears each reason to doubt that an area was read as it was meant.
    """
    document = read_document(path, CONTROL_BYTES_MAX)
    if not isinstance(document, dict):
        raise FileError(path, "must hold one campaign, as an object")
    terms = {**document, **overrides}
    _check_for_terms_among_tasks(terms.get("tasks"), path)
    terms |= {k: short_duration(terms[k]) for k in _DURATIONS if isinstance(terms.get(k), str)}
    if "area" in terms:
        terms["tasks"] = _area_tasks(terms, path, warn)
    elif stray := [key for key in _AREA_KEYS if key in terms]:
        raise FileError(path, f"{stray[0]}: has a meaning only with area")
    elif isinstance(terms.get("tasks"), str):
        terms["tasks"] = read_task_values(_beside(path, "tasks", terms["tasks"]))
    try:
        return validate(Campaign, terms)
    except RefusedError as refusal:
        raise FileError(path, refusal.message) from None


def read_perhaps_stored_campaign(path: Path, warn: Callable[[str], None] = _ignore) -> Campaign:
    """Its currency may be one that ISO 4217 has withdrawn, whose minor unit the journal knows."""
    try:
        return read_campaign(path, warn=warn)
    except FileError as error:
        with suppress(FileError):
            campaign = read_campaign(path, {"decimals": _ISO_DECIMALS_MAX})
            if unknown_currency(campaign.currency) in str(error):
                return campaign.model_copy(update={"decimals": None})
        raise


def _check_for_terms_among_tasks(tasks: object, path: Path) -> None:
    """In TOML a key below [tasks] is a task, so a budget that was added there would be bought."""
    for key in _SAFEGUARDS:
        if isinstance(tasks, dict) and key in tasks:
            place = "under [limits]" if key in Limits.model_fields else "above [tasks]"
            raise FileError(path, f"{key}: stands among the tasks; move it {place}")


def _beside(path: Path, key: str, name: str) -> Path:
    # A campaign written on Windows may have backslashes in it.
    for spelling in (name, name.replace("\\", "/")):
        if (path.parent / spelling).is_file():
            return (
                (path.parent / spelling).absolute() if spelling == "-" else path.parent / spelling
            )
    raise FileError(path, f"{key}: there is no file {path.parent / name}")


def _area_tasks(
    terms: dict[str, Any], path: Path, warn: Callable[[str], None]
) -> dict[str, Decimal]:
    """Takes the area's keys out of the terms."""
    if "tasks" in terms:
        raise FileError(path, "give either tasks or area, not both")
    area = terms.pop("area")
    resolution = terms.pop("resolution", DEFAULT_RESOLUTION)
    if type(resolution) is not int or not 0 <= resolution <= RESOLUTION_MAX:
        raise FileError(path, f"resolution: must be a whole number from 0 to {RESOLUTION_MAX}")
    try:
        cell_value = read_amount(terms.pop("cell_value")) if "cell_value" in terms else None
    except ValueError as error:
        raise FileError(path, f"cell_value: {error}") from None
    said = {key: terms.pop(key) for key in _AREA_KEYS if key in terms}
    for key, value in said.items():
        if not isinstance(value, str) or value not in _AREA_CHOICES.get(key, [value]):
            choices = _AREA_CHOICES.get(key, ("a property's name", "none"))
            raise FileError(path, f"{key}: must be {' or '.join(choices)}")
    keys = AreaKeys(resolution, cell_value, **said)
    if isinstance(area, str):
        path = _beside(path, "area", area)
        area = read_document(path, CONTROL_BYTES_MAX)
    try:
        return area_values(area, keys, lambda doubt: warn(f"{name_of(path)}: area: {doubt}"))
    except ValueError as error:
        raise FileError(path, f"area: {error}") from None


def read_task_values(path: Path) -> dict[str, Decimal]:
    _check_length(path)
    sheet = Sheet(read_chunks(path), MESSAGE_BYTES_MAX)
    table = find_table(sheet, path, _TITLES, lambda fields: len(fields) == 2) or _pairs(sheet)
    if table is None:
        raise FileError(path, "needs columns named task and value")
    amounts = Amounts(table.sample_of("value"), table.separator)
    values: dict[str, Decimal] = {}
    for row in table.rows:
        try:
            if row.is_total() and not row.cell(table.columns["task"]):
                continue
            task, value = _task_and_value(row, table, amounts)
            if task in values:
                raise ValueError(f"the task {quoted(task)} is given twice; remove one")
            if says_total(task) and values:
                if value == sum(values.values()):
                    continue
                raise ValueError(f"{quoted(task)} looks like a sum, but is not theirs; remove it")
        except ValueError as error:
            raise FileError(path, str(error), row.line) from None
        values[task] = value
    if not values:
        raise FileError(path, "lists no tasks")
    return values


def _check_length(path: Path) -> None:
    """Counting lines is far quicker than reading them, so a huge file is refused at once."""
    rows = 0
    for chunk in read_chunks(path):
        rows += sum(1 for line in chunk.splitlines() if line.strip(b" \t,;|")) - 1
        if rows > CAMPAIGN_TASKS_MAX + HEADER_ROWS_MAX:
            raise FileError(path, f"lists more than the limit of {CAMPAIGN_TASKS_MAX:,} tasks")


def _pairs(sheet: Sheet) -> Table | None:
    """Two columns, a task and its value, under other names or none."""
    for separator, sample in sheet.samples():
        if separator == " " or usual_width(sample) != 2:
            continue
        rows = sheet.rows(separator)
        table = Table(separator, {"task": 0, "value": 1}, 2, sample, rows)
        if any(character.isdigit() for character in sample[0].cell(1)):
            return table
        next(rows)
        return replace(table, sample=sample[1:])
    return None


def _task_and_value(row: Row, table: Table, amounts: Amounts) -> tuple[str, Decimal]:
    if row.too_long:
        raise ValueError(f"is over the limit of {MESSAGE_BYTES_MAX:,} bytes")
    table.check_shape(row)
    task, cell = (decoded_text(row.cell(table.columns[field])) for field in ("task", "value"))
    if not task:
        raise ValueError(f"the value {quoted(cell)} has no task")
    try:
        return task, read_amount(amounts.read(cell))
    except ValueError as error:
        raise ValueError(f"the value of {quoted(task)}: {error}") from None
