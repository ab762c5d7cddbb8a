"""Whole JSON and TOML documents, with exact numbers and no key given twice."""

import json
import re
import tomllib
from collections import Counter
from decimal import Decimal
from pathlib import Path
from typing import Any

from streamauction.files.source import FileError, quoted, read_text

_starts_as_json = re.compile(r"\s*(//|/\*|\{|\[\s*[\[{\]\d])").match
_fenced = re.compile(r"\s*```\w*(.*)```\s*", re.DOTALL).fullmatch


def read_document(path: Path, bytes_max: int) -> Any:
    """JSON or TOML, told by content."""
    text = read_text(path, bytes_max)
    if not text.strip():
        raise FileError(path, "is empty")
    if text.lstrip().startswith("<"):
        raise FileError(path, "is XML, such as KML or GPX; convert it to GeoJSON, as ogr2ogr does")
    text = unfenced(text)
    if _starts_as_json(text):
        return parse_json(text, path)
    try:
        return tomllib.loads(re.sub("\r\n?", "\n", text), parse_float=Decimal)
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise FileError(path, f"is neither a JSON object nor TOML: {error}") from None


def unfenced(text: str) -> str:
    """Without the code fence that comes along when it is copied from a README."""
    return fence[1] if (fence := _fenced(text)) else text


def parse_json(text: str, path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        fields = dict(pairs)
        if len(fields) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise FileError(path, f"the key {quoted(key)} is given twice; remove one")
        return fields

    try:
        return json.loads(
            text, parse_float=Decimal, parse_constant=Decimal, object_pairs_hook=without_repeats
        )
    except json.JSONDecodeError as error:
        found = text[error.pos : error.pos + 20].partition("\n")[0]
        hint = ""
        if found.startswith(("//", "/*", "#")):
            hint = "; JSON allows no comments"
        elif (
            found.startswith(("}", "]", ","))
            and text[: error.pos + 1].rstrip("]} \r\n\t")[-1:] == ","
        ):
            hint = "; remove the comma after the last item"
        where = f"at {quoted(found)}" if found else "at its end"
        raise FileError(path, f"is not JSON {where}: {error.msg}{hint}", error.lineno) from None
    except RecursionError:
        raise FileError(path, "is nested too deeply") from None
    except (ValueError, ArithmeticError):
        raise FileError(path, "holds a number out of range") from None
