"""`streamauction ledger`."""

import sys
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamauction.cli.books import journal_options
from streamauction.cli.output import output_file

if TYPE_CHECKING:
    from streamauction.journal.store import Journal


@click.command("ledger")
@click.argument("campaign", required=False)
@click.option("--totals", is_flag=True, help="One row for each payee, in place of each decision.")
@click.option(
    "--format",
    "style",
    type=click.Choice(["csv", "json", "trace"], case_sensitive=False),
    default="csv",
    help="trace gives the arrivals in the order decided, for `replay`, `compare` and `audit`.",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write this file.  [default: standard output]",
)
@journal_options
def command(
    campaign: str | None, totals: bool, style: str, out: Path | None, journal: "Journal"
) -> None:
    """Export the decisions of CAMPAIGN, or of all. The auctioneer may be running."""
    from pydantic_core import to_json

    from streamauction.books import ledger, reading

    if totals and style == "trace":
        raise click.UsageError("--totals needs --format csv or json.")
    if campaign is not None:
        reading.opening_of(journal, campaign)
    campaigns = journal.campaigns() if campaign is None else [campaign]
    rows = (ledger.payee_rows if totals else ledger.decision_rows)(journal, campaigns)
    with output_file(out) if out else nullcontext(sys.stdout.buffer) as file:
        if style == "trace":
            file.writelines(to_json(row) + b"\n" for row in ledger.arrival_rows(journal, campaigns))
        elif style == "json":
            ledger.write_json(rows, file)
        else:
            columns = ledger.PAYEE_COLUMNS if totals else ledger.DECISION_COLUMNS
            ledger.write_csv(rows, columns, file, mark=out is not None)
