"""`streamauction campaign open|close|list|show`."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamauction.cli import options
from streamauction.cli.connection import Connect, broker_option, connection_options
from streamauction.cli.output import echo_table

if TYPE_CHECKING:
    from streamauction.messages.control import CampaignStatus

_CLOSING_POLL_S = 0.2


@click.group("campaign")
def command() -> None:
    """Open, close, list or show campaigns on a running auctioneer."""


def _control_options(function: Callable[..., None]) -> Callable[..., None]:
    timeout = click.option(
        "--timeout",
        "timeout_s",
        type=click.FloatRange(min=0, min_open=True),
        default=90,
        help="Seconds to wait for the auctioneer.",
    )
    as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
    return broker_option(as_json(timeout(connection_options(function))))


@command.command("open")
@click.argument("file", type=click.Path(allow_dash=True, path_type=Path))
@options.mechanism_option
@click.option("--budget", metavar="AMOUNT", help="Use this in place of the campaign's.")
@click.option("--closes-at", metavar="TIME", help="Use this in place of the campaign's.")
@_control_options
def open_campaign(file: Path, as_json: bool, **given: Any) -> None:
    """Open the campaign in FILE. Doing so again with the same terms does nothing."""
    from streamauction.replay.campaign_file import read_campaign

    overrides = {key: given.pop(key) for key in ("mechanism", "budget", "closes_at")}
    terms = read_campaign(file, {key: v for key, v in overrides.items() if v is not None})
    options.warn_if_untruthful(terms.mechanism)
    _show(_ask({"action": "open", "terms": terms}, **given)[0], as_json)


@command.command("close")
@click.argument("name")
@_control_options
def close_campaign(name: str, as_json: bool, **given: Any) -> None:
    """Close a campaign for good, and wait until every bid that it holds is decided."""
    deadline = time.monotonic() + given["timeout_s"]
    (status,) = _ask({"action": "close", "campaign": name}, **given)
    while status.closed_at is None and time.monotonic() < deadline:
        time.sleep(_CLOSING_POLL_S)
        (status,) = _ask({"action": "show", "campaign": name}, **given)
    _show(status, as_json=as_json)
    if status.closed_at is None:
        raise click.ClickException("it takes no more bids, but is still deciding; ask again later")


@command.command("show")
@click.argument("name")
@_control_options
def show_campaign(name: str, as_json: bool, **given: Any) -> None:
    """Show where a campaign stands."""
    _show(_ask({"action": "show", "campaign": name}, **given)[0], as_json)


@command.command("list")
@_control_options
def list_campaigns(as_json: bool, **given: Any) -> None:
    """List every campaign, open or closed."""
    from pydantic_core import to_json

    statuses = _ask({"action": "list"}, **given)
    if as_json:
        click.echo(to_json(statuses))
        return
    rows = [
        (s.campaign, s.mechanism, s.phase, s.last_seq, s.winners, f"{s.spend:f} {s.currency}")
        for s in statuses
    ]
    echo_table([("campaign", "mechanism", "phase", "decided", "winners", "spend"), *rows], 3)


def _ask(
    fields: dict[str, Any], url: str, timeout_s: float, connect: Connect
) -> "list[CampaignStatus]":
    from streamauction.brokers.registry import broker_for
    from streamauction.client.control import ask
    from streamauction.messages.control import Command
    from streamauction.messages.parsing import validate
    from streamauction.tasks import run

    return run(ask(broker_for(connect(url)), validate(Command, fields), timeout_s))


def _show(status: "CampaignStatus", as_json: bool) -> None:
    if as_json:
        click.echo(status.encode())
    else:
        echo_table(list(status.model_dump(mode="json", exclude_none=True).items()), 2)
