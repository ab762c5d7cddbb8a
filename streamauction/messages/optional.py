"""Fields that are written only when they are set, so that older messages keep their bytes."""

from typing import Any

from pydantic import Field


def if_set(description: str | None = None) -> Any:
    return Field(None, description=description, exclude_if=_is_unset)


def _is_unset(value: object) -> bool:
    return value is None
