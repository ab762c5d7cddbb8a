"""`streamauction explain`."""

from typing import TYPE_CHECKING

import click

from streamauction.cli.books import journal_options
from streamauction.cli.output import echo_table
from streamauction.cli.terminal import echo_json
from streamauction.printable import shown_name

if TYPE_CHECKING:
    from streamauction.books.explanation import Facts
    from streamauction.journal.store import Journal

_NAMES = ("campaign", "user", "offer", "gateway")


@click.command("explain")
@click.argument("campaign")
@click.argument("user")
@click.option("--offer", help="Which of the user's bids; '' is the one with no offer.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@journal_options
def command(campaign: str, user: str, offer: str | None, as_json: bool, journal: "Journal") -> None:
    """Say why USER won or lost in CAMPAIGN, at what price, and what became of its award.

    Where the user has made several bids, it lists their offers.
    """
    from pydantic_core import to_json

    from streamauction.books.explanation import bids_of, explain, in_brief
    from streamauction.books.reading import opening_of

    settings, bids = opening_of(journal, campaign).settings, bids_of(journal, campaign, user)
    lives = list(bids.values())
    if offer is not None and settings.users_return:
        if (offer or None) not in bids:
            cause = f"{shown_name(user)} has made no such offer; leave out --offer to list them"
            raise click.ClickException(cause)
        lives = [bids[offer or None]]
    if len(lives) == 1:
        facts, show = explain(journal, lives[0]), _show_bid
    else:
        why = f"{shown_name(user)} has made {len(lives):,} bids. Choose one with --offer."
        offers = [in_brief(life, settings.decimals) for life in lives]
        facts = {"campaign": campaign, "user": user, "offers": offers, "why": why}
        show = _show_offers
    if as_json:
        echo_json(to_json(facts))
    else:
        click.echo(facts.pop("why"))
        show(facts)


def _show_bid(facts: "Facts") -> None:
    story, missed = facts.pop("story", ()), facts.pop("missed", {})
    facts |= {name: shown_name(facts[name]) for name in _NAMES if facts.get(name)}
    rows = [(f"  {name}", fact) for name, fact in facts.items() if fact is not None]
    rows += [("  missed", f"{shown_name(task)}, at {cost}") for task, cost in missed.items()]
    echo_table(rows, 2)
    for moment in story:
        click.echo(f"{moment['time']}  {moment['event']}")


def _show_offers(facts: "Facts") -> None:
    rows = [[shown_name(cell or "") for cell in offer.values()] for offer in facts["offers"]]
    echo_table([list(facts["offers"][0]), *rows], 3)
