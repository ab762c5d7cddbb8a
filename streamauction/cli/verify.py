"""`streamauction verify`."""

from typing import TYPE_CHECKING

import click

from streamauction.cli.books import journal_options
from streamauction.printable import printable

if TYPE_CHECKING:
    from streamauction.journal.store import Journal


@click.command("verify")
@click.argument("campaign", required=False)
@journal_options
def command(campaign: str | None, journal: "Journal") -> None:
    """Recompute CAMPAIGN, or all, from the journal. Exits with 1 at any difference."""
    from streamauction.books.verification import DiscrepancyError, verify

    campaigns = journal.campaigns() if campaign is None else [campaign]
    if not campaigns:
        raise click.ClickException("the journal holds no campaign")
    failures = 0
    for name in campaigns:
        try:
            status = verify(journal, name)
        except DiscrepancyError as discrepancy:
            failures += 1
            click.echo(printable(f"{name}: FAILED: {discrepancy}"))
            continue
        budget = "" if status.budget is None else f", within the budget of {status.budget:f}"
        owed = f"{status.spend:f} {status.currency} owed{budget}"
        click.echo(printable(f"{name}: all {status.last_seq:,} decisions confirmed; {owed}"))
    if failures:
        raise click.ClickException(f"{failures} of {len(campaigns)} campaigns failed")
