"""How far a long command has come, on standard error."""

import shutil
import sys
from collections.abc import Iterable, Iterator
from time import monotonic
from typing import Self, TypeVar

import click

from streamauction.printable import printable

Item = TypeVar("Item")

_TERMINAL_EVERY_S = 0.5
_LOG_EVERY_S = 10.0


class Progress:
    """Rewrites one line of a terminal, and adds a line to a log now and then."""

    def __init__(self) -> None:
        self._in_place = sys.stderr.isatty()
        self._every_s = _TERMINAL_EVERY_S if self._in_place else _LOG_EVERY_S
        self._told = monotonic()
        self._showing = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.clear()

    def step(self, name: str) -> None:
        """Name work that cannot be counted. Only a terminal shows it."""
        if self._in_place:
            self._show(f"Running {name}")

    def count(self, done: int, what: str, total: int | None = None) -> None:
        """Call it as often as is convenient. A short run shows nothing."""
        if (now := monotonic()) - self._told >= self._every_s:
            self._told = now
            self._show(f"{done:,} of {total:,} {what}" if total else f"{done:,} {what}")

    def counting(
        self, items: Iterable[Item], what: str, total: int | None = None
    ) -> Iterator[Item]:
        for done, item in enumerate(items):
            self.count(done, what, total)
            yield item

    def clear(self) -> None:
        """Make room for other output."""
        if self._showing:
            self._showing = False
            click.echo("\r\x1b[K", err=True, nl=False)

    def _show(self, text: str) -> None:
        if self._in_place:
            self._showing = True
            line = printable(text)[: shutil.get_terminal_size().columns - 1]
            click.echo(f"\r{line}\x1b[K", err=True, nl=False)
        else:
            click.echo(printable(text), err=True)
