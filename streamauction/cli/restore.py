"""`streamauction restore`."""

from pathlib import Path

import click

from streamauction.cli.backup import backup_options
from streamauction.cli.connection import Connect
from streamauction.cli.terminal import confirm, say, warn, yes_option


@click.command("restore")
@click.option("--dry-run", is_flag=True, help="Check the backup, and say what would be forgotten.")
@yes_option
@backup_options
def command(
    folder: Path,
    dry_run: bool,
    yes: bool,
    stores: tuple[Path, ...],
    data: Path,
    url: str | None,
    connect: Connect,
) -> None:
    """Put the journal of the backup in FOLDER in service, and any store that is lost or damaged.

    First stop the auctioneer, the gateway and `forward`. On Kafka, also delete the topics
    `journal` and `state`.
    """
    from streamauction.backups.restoring import Restore
    from streamauction.brokers.registry import broker_for
    from streamauction.monitoring.logs import configure_logs

    configure_logs("error")
    kafka = connect(url) if url and broker_for(connect(url)).keeps_decisions else None
    with Restore(folder, data, kafka, say, warn) as restore:
        restore.prepare(stores)
        if dry_run:
            return say("As this is a dry run, nothing was changed.")
        confirm("Restore?", yes)
        restore.carry_out()
    start = "Start `serve`" if kafka else "Start `serve` once with --take-over"
    return say(f"Restored. {start}, put right what was forgotten, and then start the gateways.")
