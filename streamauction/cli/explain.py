"""`streamauction explain`."""

from typing import TYPE_CHECKING

import click

from streamauction.cli.books import journal_options
from streamauction.cli.output import echo_table
from streamauction.printable import printable

if TYPE_CHECKING:
    from streamauction.journal.store import Journal


@click.command("explain")
@click.argument("campaign")
@click.argument("user")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@journal_options
def command(campaign: str, user: str, as_json: bool, journal: "Journal") -> None:
    """Say why USER won or lost in CAMPAIGN, and at what price."""
    from pydantic_core import to_json

    from streamauction.books.explanation import Explanation

    facts = Explanation(journal, campaign, user).facts()
    if as_json:
        click.echo(to_json(facts))
        return
    click.echo(printable(str(facts.pop("why"))))
    echo_table([(f"  {name}", fact) for name, fact in facts.items() if fact is not None], 2)
