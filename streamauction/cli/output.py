"""Tables, for a person at a terminal."""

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
