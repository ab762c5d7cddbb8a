"""Options of the commands that read the journal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, redirect_stdout
from functools import wraps
from io import TextIOWrapper
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamauction.cli.connection import Connect, connection_options, data_option
from streamauction.cli.output import spooled

if TYPE_CHECKING:
    from streamauction.journal.store import Journal

kafka_option = click.option(
    "--broker", "url", metavar="URL", help="For Kafka, which holds the journal itself."
)


def open_journal(
    data: Path, url: str | None, connect: Connect, campaign: str | None = None
) -> "Journal":
    from streamauction.brokers.registry import broker_for
    from streamauction.concurrency import run
    from streamauction.journal.store import Journal
    from streamauction.monitoring.logs import configure_logs

    if url is None:
        return Journal.read_only(data)
    configure_logs("error")
    return run(broker_for(connect(url)).read_journal(data, campaign))


def journal_options(command: Callable[..., None]) -> Callable[..., None]:
    """Opens the journal that they name, and hands it to the command as `journal`."""

    @data_option
    @kafka_option
    @connection_options
    @wraps(command)
    def with_journal(data: Path, url: str | None, connect: Connect, **arguments: Any) -> None:
        campaign = arguments.get("campaign")
        with _printing_last(), closing(open_journal(data, url, connect, campaign)) as journal:
            command(journal=journal, **arguments)

    return with_journal


@contextmanager
def _printing_last() -> Iterator[None]:
    """While a reader waits on a full pipe with the journal open, the service's log only grows."""
    stdout = sys.stdout
    with spooled(stdout.buffer) as file:
        if file is stdout.buffer:
            yield
            return
        text = TextIOWrapper(file, stdout.encoding, stdout.errors, write_through=True)
        try:
            with redirect_stdout(text):
                yield
        finally:
            text.detach()
