"""A campaign from a JSON or TOML file, with its tasks listed, in a CSV file or as an area."""

from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from types import MappingProxyType
from typing import Any

from streamauction.errors import RefusedError
from streamauction.files.dates import short_duration
from streamauction.files.documents import read_document
from streamauction.files.source import FileError
from streamauction.messages.campaign import Campaign, Limits
from streamauction.messages.limits import CONTROL_BYTES_MAX
from streamauction.messages.money import read_amount, unknown_currency
from streamauction.messages.parsing import validate
from streamauction.places.area import area_values
from streamauction.places.cells import DEFAULT_RESOLUTION, RESOLUTION_MAX
from streamauction.replay.task_table import read_task_values

_AREA_KEYS = ("resolution", "cell_value")
_ISO_DECIMALS_MAX = 4
_DURATIONS = ("refill", "deliver_within")
_SAFEGUARDS = ("budget", "budget_per_day", *Limits.model_fields)


def read_campaign(path: Path, overrides: Mapping[str, object] = MappingProxyType({})) -> Campaign:
    """`overrides` replace the file's keys before anything is checked."""
    document = read_document(path, CONTROL_BYTES_MAX)
    if not isinstance(document, dict):
        raise FileError(path, "must hold one campaign, as an object")
    terms = {**document, **overrides}
    _check_for_terms_among_tasks(terms.get("tasks"), path)
    terms |= {k: short_duration(terms[k]) for k in _DURATIONS if isinstance(terms.get(k), str)}
    if "area" in terms:
        terms["tasks"] = _area_tasks(terms, path)
    elif stray := [key for key in _AREA_KEYS if key in terms]:
        raise FileError(path, f"{stray[0]}: has a meaning only with area")
    elif isinstance(terms.get("tasks"), str):
        terms["tasks"] = read_task_values(_beside(path, "tasks", terms["tasks"]))
    try:
        return validate(Campaign, terms)
    except RefusedError as refusal:
        raise FileError(path, refusal.message) from None


def read_perhaps_stored_campaign(path: Path) -> Campaign:
    """Its currency may be one that ISO 4217 has withdrawn, whose minor unit the journal knows."""
    try:
        return read_campaign(path)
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


def _area_tasks(terms: dict[str, Any], path: Path) -> dict[str, Decimal]:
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
    if isinstance(area, str):
        path = _beside(path, "area", area)
        area = read_document(path, CONTROL_BYTES_MAX)
    try:
        return area_values(area, resolution, cell_value)
    except ValueError as error:
        raise FileError(path, f"area: {error}") from None
