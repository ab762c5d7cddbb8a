"""A CSV file of tasks and their values."""

from dataclasses import replace
from decimal import Decimal
from pathlib import Path

from streamauction.files.numerals import Amounts
from streamauction.files.sheet import (
    HEADER_ROWS_MAX,
    Row,
    Sheet,
    decoded_text,
    says_total,
    usual_width,
)
from streamauction.files.source import FileError, quoted, read_chunks
from streamauction.files.table import Table, find_table
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX, MESSAGE_BYTES_MAX
from streamauction.messages.money import read_amount

_TITLES = {
    "task": ("tasks", "task id", "task name", "cell", "cell id", "h3", "h3 index", "h3 cell", "id"),
    "value": ("values", "task value", "cell value", "worth", "price", "amount"),
}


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
