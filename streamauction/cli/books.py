"""Options of the commands that read the journal."""

from collections.abc import Callable
from contextlib import closing
from functools import wraps
from pathlib import Path
from typing import Any

import click

from streamauction.cli.connection import Connect, connection_options, data_option


def journal_options(command: Callable[..., None]) -> Callable[..., None]:
    """Opens the journal that they name, and hands it to the command as `journal`."""

    @data_option
    @click.option(
        "--broker", "url", metavar="URL", help="For Kafka, which holds the journal itself."
    )
    @connection_options
    @wraps(command)
    def with_journal(data: Path, url: str | None, connect: Connect, **arguments: Any) -> None:
        from streamauction.brokers.registry import broker_for
        from streamauction.journal.store import Journal
        from streamauction.service.logs import configure_logs
        from streamauction.tasks import run

        if url is None:
            journal = Journal.read_only(data)
        else:
            configure_logs("error")
            journal = run(broker_for(connect(url)).read_journal(data, arguments.get("campaign")))
        with closing(journal):
            command(journal=journal, **arguments)

    return with_journal
