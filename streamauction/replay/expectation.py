"""Holds a replay to recorded decisions."""

from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from typing import Any

from pydantic_core import from_json, to_json

from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.files.source import read_chunks, split_lines
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.money import read_amount
from streamauction.messages.parsing import read_object


class Expectation:
    """Compares the fields that both sides have, so `--explain` and `--awards` do no harm."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._recorded = self._read()

    def check(self, body: bytes) -> None:
        actual = from_json(body)
        line, expected = next(self._recorded, (0, None))
        who = f"decision {actual['seq']} ({actual['user']})"
        if expected is None:
            raise StreamAuctionError(f"{self._path} ends before {who}")
        for key, value in expected.items():
            if key in actual and _plain(key, value) != _plain(key, actual[key]):
                raise StreamAuctionError(
                    f"{who} differs from {self._path}, line {line}: {key} is "
                    f"{to_json(actual[key]).decode()}, and {to_json(value).decode()} was expected"
                )

    def finish(self) -> None:
        for line, _ in self._recorded:
            raise StreamAuctionError(f"the replay ended, but {self._path} goes on at line {line}")

    def _read(self) -> Iterator[tuple[int, dict[str, Any]]]:
        for line, text in enumerate(split_lines(read_chunks(self._path), MESSAGE_BYTES_MAX), 1):
            if not text.strip():
                continue
            try:
                fields = read_object(text)
            except RefusedError as refusal:
                raise StreamAuctionError(f"{self._path}, line {line}: {refusal}") from None
            if fields.get("type") == "award":
                continue
            if not fields.keys() >= {"user", "accepted", "payment"}:
                raise StreamAuctionError(f"{self._path}, line {line}: is not a decision")
            yield line, fields


def _plain(key: str, value: Any) -> Decimal | str:
    if key in ("payment", "price"):
        with suppress(ValueError):
            return read_amount(value)
    return str(value)
