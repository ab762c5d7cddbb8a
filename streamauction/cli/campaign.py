"""`streamauction campaign`: opening, closing and looking."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamauction.cli import campaign_changes, options
from streamauction.cli.control import Control, control_options
from streamauction.cli.output import echo_table
from streamauction.cli.terminal import confirm, echo_json, warn, yes_option
from streamauction.printable import shown_name

if TYPE_CHECKING:
    from streamauction.messages.campaign import Campaign

_CLOSING_POLL_S = 0.2


@click.group("campaign", commands=campaign_changes.COMMANDS)
def command() -> None:
    """Open, change, close or show campaigns on a running auctioneer."""


@command.command("open")
@click.argument("file", type=click.Path(allow_dash=True, path_type=Path))
@options.mechanism_option
@click.option("--budget", metavar="AMOUNT", help="Use this in place of the campaign's.")
@click.option("--closes-at", metavar="TIME", help="Use this in place of the campaign's.")
@click.option("--dry-run", is_flag=True, help="Only show what it could cost. Needs no broker.")
@control_options
def open_campaign(file: Path, dry_run: bool, control: Control, **overrides: str | None) -> None:
    """Open the campaign in FILE. Doing so again with the same terms does nothing."""
    from streamauction.messages.cautions import cautions_about
    from streamauction.replay.campaign_file import read_campaign

    terms = read_campaign(file, {key: v for key, v in overrides.items() if v is not None})
    now_ms = time.time_ns() // 10**6
    cautions = cautions_about(terms, now_ms)
    warn(*cautions)
    if dry_run:
        _show_outlook(terms, now_ms, cautions, control.as_json)
    else:
        control.show(control.status("open", terms=terms))


@command.command("close")
@click.argument("name")
@yes_option
@click.option("--wait", is_flag=True, help="Also wait until every open award has ended.")
@control_options
def close_campaign(name: str, yes: bool, wait: bool, control: Control) -> None:
    """Close a campaign for good, and wait until every bid that it holds is decided.

    Awards that are open can still be delivered.
    """
    from streamauction.auction.phases import Phase

    confirm(f"Close {shown_name(name)}? It can never take bids again.", yes)
    deadline = time.monotonic() + control.timeout_s
    far_enough = (Phase.CLOSED,) if wait else (Phase.CLOSED, Phase.DELIVERING)
    status = control.status("close", campaign=name)
    while status.phase not in far_enough and time.monotonic() < deadline:
        time.sleep(_CLOSING_POLL_S)
        status = control.status("show", campaign=name)
    control.show(status)
    if status.phase == Phase.DELIVERING:
        click.echo(
            f"It takes no more bids. Its summary goes out when its open awards "
            f"({status.open_awards:,}) have been delivered or have lapsed.",
            err=True,
        )
    if status.phase not in far_enough:
        raise click.ClickException(f"it is still {status.phase}; ask again later")


@command.command("show")
@click.argument("name")
@click.option("--geojson", is_flag=True, help="Print its cells, for other map tools.")
@control_options
def show_campaign(name: str, geojson: bool, control: Control) -> None:
    """Show where a campaign stands."""
    if geojson:
        from streamauction.cli.cell_export import export_cells

        export_cells(control, name)
    else:
        control.show(control.status("show", campaign=name))


@command.command("terms")
@click.argument("name")
@control_options
def print_terms(name: str, control: Control) -> None:
    """Print the terms as they now stand, as a campaign file."""
    terms = control.results("terms", campaign=name)[0].terms
    if terms is None:
        raise click.ClickException("the auctioneer sent no terms")
    echo_json(terms.model_dump_json(indent=2, exclude_none=True).encode())


@command.command("list")
@control_options
def list_campaigns(control: Control) -> None:
    """List every campaign, open or closed."""
    from pydantic_core import to_json

    statuses = [status for result in control.results("list") for status in result.campaigns]
    statuses.sort(key=lambda status: status.campaign)
    if control.as_json:
        echo_json(to_json(statuses))
        return
    on_delivery = any(status.deliver_within for status in statuses)
    money = ("paid", "reserved", "lapsed") if on_delivery else ("spend",)
    rows: list[tuple[object, ...]] = [
        ("campaign", "mechanism", "phase", "decided", "winners", *money)
    ]
    for s in statuses:
        amounts = (s.spend, s.reserved, s.lapsed)[: len(money)]
        sums = ("-" if amount is None else f"{amount:f} {s.currency}" for amount in amounts)
        rows.append((shown_name(s.campaign), s.mechanism, s.phase, s.last_seq, s.winners, *sums))
    echo_table(rows, 3)


def _show_outlook(terms: "Campaign", now_ms: int, cautions: list[str], as_json: bool) -> None:
    from pydantic_core import to_json

    from streamauction.books.outlook import outlook_of

    facts = outlook_of(terms, now_ms)
    if as_json:
        echo_json(to_json(facts | {"warnings": cautions}))
        return
    facts["campaign"] = shown_name(terms.campaign)
    facts["most_spend"] = facts["most_spend"] or "no bound; set budget or closes_at"
    echo_table([(name, fact) for name, fact in facts.items() if fact is not None], 2)
    click.echo("Nothing was opened.", err=True)
