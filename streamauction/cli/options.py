"""Options that the commands on traces and maps share."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamauction.cli.terminal import warn
from streamauction.mechanisms.registry import MECHANISMS

if TYPE_CHECKING:
    from streamauction.messages.campaign import Campaign

trace_argument = click.argument("trace", type=click.Path(allow_dash=True, path_type=Path))
campaign_option = click.option(
    "--campaign",
    "campaign_file",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The campaign, as JSON or TOML.  [default: the one beside TRACE]",
)
mechanism_option = click.option(
    "--mechanism",
    type=click.Choice(list(MECHANISMS), case_sensitive=False),
    help="Use this in place of the campaign's.",
)
observe_option = click.option(
    "--observe",
    type=click.IntRange(min=0),
    metavar="K",
    help="Observe this many counted arrivals, in place of the campaign's number.",
)
tiles_option = click.option(
    "--tiles",
    metavar="URL",
    help="Street tiles to show beneath the map, as a URL with {z}, {x} and {y}. "
    "Their server learns where people look.",
)
tiles_credit_option = click.option(
    "--tiles-credit", metavar="TEXT", help="The credit that the tiles' owner asks for."
)
log_level_option = click.option(
    "--log-level",
    type=click.Choice(["debug", "info", "warning", "error"], case_sensitive=False),
    default="info",
)
log_format_option = click.option(
    "--log-format",
    type=click.Choice(["auto", "text", "json"], case_sensitive=False),
    default="auto",
    help="auto is text on a terminal, and JSON otherwise.",
)


def campaign_for(
    trace: Path,
    campaign_file: Path | None,
    mechanism: str | None = None,
    observe: int | None = None,
) -> "Campaign":
    from streamauction.replay.campaign_file import read_campaign

    path = _campaign_path(trace, campaign_file)
    overrides = {"mechanism": mechanism, "observe": observe}
    return read_campaign(path, {key: v for key, v in overrides.items() if v is not None}, warn)


def campaign_files(trace: Path, campaign_file: Path | None) -> list[Path]:
    """The campaign's file, and the table of tasks or the area that it names."""
    from streamauction.files.documents import read_document
    from streamauction.messages.limits import CONTROL_BYTES_MAX

    path = _campaign_path(trace, campaign_file)
    terms = read_document(path, CONTROL_BYTES_MAX) if path.is_file() else None
    names = [terms.get("tasks"), terms.get("area")] if isinstance(terms, dict) else []
    return [path, *(path.parent / n.replace("\\", "/") for n in names if isinstance(n, str))]


def _campaign_path(trace: Path, campaign_file: Path | None) -> Path:
    beside = (trace.parent / name for name in ("campaign.json", "campaign.toml"))
    path = campaign_file or next((path for path in beside if path.is_file()), None)
    if path is None:
        raise click.UsageError("Give the campaign with --campaign FILE.")
    return path


def warn_if_untruthful(mechanism: str) -> None:
    if warning := MECHANISMS[mechanism].warning(mechanism):
        warn(warning)
