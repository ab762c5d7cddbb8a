"""The options of `campaign amend`, as an amendment."""

import re
from collections.abc import Callable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from streamauction.errors import StreamAuctionError
from streamauction.files.documents import parse_json, read_document
from streamauction.messages.campaign import Amendment, Limits
from streamauction.messages.limits import CONTROL_BYTES_MAX
from streamauction.messages.parsing import validate

_LISTS = ("gateways", "blocked_users")
_edit = re.compile(r"(.+?)\s*([+-]?=)(.*)", re.DOTALL).fullmatch


def amendment_of(
    given: dict[str, str],
    edits: Sequence[str],
    removals: Sequence[str],
    present_limits: Callable[[], Limits | None],
) -> Amendment:
    """An amendment replaces all the limits, so a change to one starts from the present ones."""
    changes: dict[str, Any] = dict(given)
    if "limits" in given:
        changes["limits"] = _read_limits(given["limits"])
    edited = [_parsed(edit) for edit in edits]
    removed = {_known(name, *Amendment.model_fields) for name in removals}
    named = {*given, *(name for name, _, _ in edited), *(["limits"] if edited else [])}
    for name in sorted(removed & named):
        raise StreamAuctionError(f"{name} cannot be both set and removed")
    changes |= dict.fromkeys(removed & Amendment.model_fields.keys())
    if edited or removed & Limits.model_fields.keys():
        so_far = validate(Amendment, changes)
        start = so_far.limits if "limits" in changes else present_limits()
        limits = {name: value for name, value in start or () if value is not None}
        for name, operator, value in edited:
            limits[name] = value if operator == "=" else _list_after(limits, name, operator, value)
        changes["limits"] = {name: v for name, v in limits.items() if name not in removed} or None
    return validate(Amendment, changes)


def _read_limits(text: str) -> Any:
    if text.lstrip().startswith("{") or text == "null":
        return parse_json(text, Path("--limits"))
    document = read_document(Path(text), CONTROL_BYTES_MAX)
    # A campaign file, or a `[limits]` table that was cut from one.
    return document.get("limits", document) if isinstance(document, dict) else document


def _parsed(edit: str) -> tuple[str, str, Any]:
    match = _edit(edit)
    if match is None:
        raise StreamAuctionError(f"--limit {edit}: must be NAME=VALUE, as in tasks_per_bid=40")
    name, operator, text = _known(match[1]), match[2], match[3].strip()
    if name in _LISTS:
        if text.startswith("["):
            listed = parse_json(text, Path("--limit"))
            return name, operator, getattr(validate(Limits, {name: listed}), name)
        return name, operator, [part.strip() for part in text.split(",") if part.strip()]
    if operator != "=":
        raise StreamAuctionError(f"--limit {edit}: {operator} is only for {' and '.join(_LISTS)}")
    if re.fullmatch(r"[0-9]{1,30}", text):
        return name, operator, int(text)
    return name, operator, {"true": True, "false": False}.get(text.lower(), text)


def _known(spelt: str, *terms: str) -> str:
    name = spelt.strip().lower().replace("-", "_").removeprefix("limits.")
    known = [*terms, *Limits.model_fields]
    if name in known:
        return name
    guesses = get_close_matches(name, known, 1)
    hint = f"did you mean {guesses[0]}?" if guesses else f"it takes {', '.join(known)}"
    raise StreamAuctionError(f"{'--remove' if terms else '--limit'} does not know {spelt}; {hint}")


def _list_after(limits: dict[str, Any], name: str, operator: str, names: list[str]) -> list[str]:
    if name == "gateways" and name not in limits:
        raise StreamAuctionError("every gateway may bid now; list those that may with gateways=A,B")
    present = set(limits.get(name, ()))
    return sorted(present.union(names) if operator == "+=" else present.difference(names))
