"""`streamauction record`."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import BinaryIO

import click

from streamauction.brokers.settings import BrokerSettings
from streamauction.cli.connection import Connect, broker_option, connection_options
from streamauction.cli.output import guard_output
from streamauction.cli.terminal import json_output, warn
from streamauction.errors import RefusedError
from streamauction.messages.streams import Stream
from streamauction.printable import printable


@click.command("record")
@broker_option
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Append to this file.  [default: standard output]",
)
@click.option("--only", metavar="CAMPAIGN", help="Keep only this campaign's arrivals.")
@click.option("--count", type=click.IntRange(min=1), help="Stop after this many lines.")
@click.option("--from-start", is_flag=True, help="On Kafka, begin with the oldest arrival kept.")
@connection_options
def command(
    url: str,
    out: Path | None,
    only: str | None,
    count: int | None,
    from_start: bool,
    connect: Connect,
) -> None:
    """Capture live bids and deliveries as a JSON Lines trace, until Ctrl-C."""
    from streamauction.service.process import run_until_signalled

    if out:
        guard_output(out)
        if out.suffix.lower() in (".csv", ".gz"):
            warn(f"{out} will hold plain JSON Lines, whatever its name.")
    with out.open("ab") if out else nullcontext(sys.stdout.buffer) as file:
        run_until_signalled(lambda: _record(connect(url), file, only, count, from_start))


async def _record(
    settings: BrokerSettings, file: BinaryIO, only: str | None, count: int | None, from_start: bool
) -> None:
    from streamauction.brokers.registry import broker_for
    from streamauction.replay.recording import arrivals_heard

    broker, write, written = broker_for(settings), json_output(file), 0
    if from_start and not broker.keeps_decisions:
        raise click.UsageError("--from-start needs Kafka; `ledger --format trace` reads a journal.")
    async with broker.channel({Stream.ARRIVALS: None}, from_start=from_start) as channel:
        click.echo("Recording.", err=True)
        try:
            async for heard in arrivals_heard(channel, live=not from_start):
                if not heard:
                    warn("the broker was away; arrivals may be missing.")
                for arrival in heard:
                    if isinstance(arrival, RefusedError):
                        click.echo(printable(f"Left out: {arrival}"), err=True)
                    elif only in (None, arrival.campaign):
                        write(arrival.encode() + b"\n")
                        written += 1
                        if written == count:
                            return
                file.flush()
        finally:
            file.flush()
            click.echo(f"Recorded {written:,} arrivals.", err=True)
