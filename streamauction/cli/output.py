"""Tables and progress, for a person at a terminal."""

import sys
import time
from collections.abc import Sequence

import click

from streamauction.printable import printable


def echo_table(rows: Sequence[Sequence[object]], text_columns: int = 1) -> None:
    """The first columns are text and stand to the left. The others are figures."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell.ljust(width) if column < text_columns else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        click.echo("  ".join(padded).rstrip())


class Progress:
    """Says nothing in a short run. On a terminal it rewrites one line."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._in_place = sys.stderr.isatty()
        self._every_s = 1.0 if self._in_place else 10.0
        self._started = self._told = time.monotonic()
        self._showing = False

    def show(self, count: int) -> None:
        now = time.monotonic()
        if now - self._told >= self._every_s:
            self._told, self._showing = now, self._in_place
            line = f"{count:,} {self._what}, {count / (now - self._started):,.0f} a second"
            click.echo(
                f"\r{line}\x1b[K" if self._in_place else line, err=True, nl=not self._showing
            )

    def clear(self) -> None:
        if self._showing:
            self._showing = False
            click.echo("\r\x1b[K", err=True, nl=False)
