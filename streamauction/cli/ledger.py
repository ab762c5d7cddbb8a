"""`streamauction ledger`."""

import sys
from contextlib import AbstractContextManager, closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

import click

from streamauction.cli.books import journal_options
from streamauction.cli.output import output_file, spooled
from streamauction.cli.terminal import json_output, warn
from streamauction.printable import shown_name

if TYPE_CHECKING:
    from streamauction.journal.store import Journal

_NOT_WRITTEN = (
    *(".jsonl", ".ndjson", ".tsv", ".xml", ".xls", ".xlsx", ".ods", ".html", ".pdf", ".parquet"),
    *(".gz", ".zip"),
)

out_option = click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write this file.  [default: standard output]",
)


@click.command("ledger")
@click.argument("campaign", required=False)
@click.option("--totals", is_flag=True, help="One row for each payee, in place of each decision.")
@click.option(
    "--awards", is_flag=True, help="Awards, also open ones, with what is reserved, paid and lapsed."
)
@click.option(
    "--format",
    "style",
    type=click.Choice(["csv", "json", "trace"], case_sensitive=False),
    help="trace gives all that the campaign was sent, for `replay`, `compare` and `audit`.  "
    "[default: as --out ends, or csv]",
)
@out_option
@journal_options
def command(
    campaign: str | None,
    totals: bool,
    awards: bool,
    style: str | None,
    out: Path | None,
    journal: "Journal",
) -> None:
    """Export the decisions of CAMPAIGN, or of all. The auctioneer may be running."""
    from pydantic_core import to_json

    from streamauction.books import ledger, reading
    from streamauction.books.trace import trace_of

    style = style or style_named_by(out)
    if style == "trace" and (totals or awards):
        raise click.UsageError("--totals and --awards need --format csv or json.")
    if campaign is not None:
        reading.opening_of(journal, campaign)
    campaigns = journal.campaigns() if campaign is None else [campaign]
    if totals:
        _warn_of_open(journal, campaigns)
    read_rows, columns = {
        (False, False): (ledger.decision_rows, ledger.decision_columns(journal, campaigns)),
        (False, True): (ledger.payee_rows, ledger.PAYEE_COLUMNS),
        (True, False): (ledger.award_rows, ledger.AWARD_COLUMNS),
        (True, True): (ledger.winner_rows, ledger.WINNER_COLUMNS),
    }[awards, totals]
    rows = read_rows(journal, campaigns)
    with exported(out) as stream, spooled(stream) as file, closing(journal):
        if style == "trace":
            write = json_output(file)
            for name in campaigns:
                for line in trace_of(journal, name):
                    write(to_json(line) + b"\n")
        elif style == "json":
            ledger.write_json(rows, json_output(file))
        else:
            shown = map(ledger.for_a_terminal, rows) if file.isatty() else rows
            ledger.write_csv(shown, columns, file, mark=out is not None)


def exported(out: Path | None) -> AbstractContextManager[BinaryIO]:
    return output_file(out) if out else nullcontext(sys.stdout.buffer)


def style_named_by(out: Path | None) -> str:
    ending = out.suffix.lower() if out else ""
    if ending in _NOT_WRITTEN:
        raise click.UsageError(
            f"This is no {ending} file. End the name in .csv or .json, or give --format."
        )
    return "json" if ending == ".json" else "csv"


def _warn_of_open(journal: "Journal", campaigns: list[str]) -> None:
    from streamauction.auction.events import Closed

    if still_open := [name for name in campaigns if not journal.milestone(name, Closed)]:
        more = f" and {len(still_open) - 1:,} more" if still_open[1:] else ""
        warn(
            f"these totals may grow. Still open: {shown_name(still_open[0])}{more}. "
            "Pay with `payout`, which pays nothing twice."
        )
