"""`streamauction backup`."""

from contextlib import closing
from pathlib import Path

import click

from streamauction.cli.connection import data_option


@click.command("backup")
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@data_option
def command(folder: Path, data: Path) -> None:
    """Copy the journal into FOLDER, which `serve --data` can then use as it is."""
    from streamauction.journal.store import Journal

    with closing(Journal.read_only(data)) as journal:
        click.echo(f"Wrote {journal.back_up(folder)}")
