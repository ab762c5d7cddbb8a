"""`streamauction backup`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import click
from click.core import ParameterSource

from streamauction.backups.copying import back_up, stores_in
from streamauction.cli.books import kafka_option, open_journal
from streamauction.cli.connection import Connect, connection_options, data_option
from streamauction.cli.terminal import say, warn
from streamauction.gateway.store import GATEWAY_FILE
from streamauction.journal.schema import FILE_NAME


def backup_options(command: Callable[..., None]) -> Callable[..., None]:
    """`backup` and `restore` take the same."""
    store_option = click.option(
        "--store",
        "stores",
        type=click.Path(dir_okay=False, path_type=Path),
        multiple=True,
        help="A store of `payout`, `forward` or `gateway` outside --data. Repeat it for each.",
    )
    folder = click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
    return folder(store_option(data_option(kafka_option(connection_options(command)))))


@click.command("backup")
@backup_options
def command(
    folder: Path, stores: tuple[Path, ...], data: Path, url: str | None, connect: Connect
) -> None:
    """Copy the journal and the stores into FOLDER, and check the copies. All may be running."""
    if click.get_current_context().get_parameter_source("stores") is ParameterSource.ENVIRONMENT:
        stores = tuple(store for store in stores if store.exists())  # It is meant for `payout`.
    journal = partial(open_journal, data, url, connect)
    files = back_up(folder, [*stores, *stores_in(data)], journal, warn)
    for file in files:
        say(f"Wrote {file}")
    if all(file.name in (FILE_NAME, GATEWAY_FILE) for file in files):
        warn("no store of `payout` or `forward` went with it. Name each with --store.")
