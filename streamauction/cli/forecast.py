"""`streamauction forecast`."""

import shutil
import sys
from decimal import Decimal
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import fill
from typing import TYPE_CHECKING, Any

import click

from streamauction.cli import options
from streamauction.cli.import_tracks import hints_of, read_tracks, track_options
from streamauction.cli.output import echo_table, guard_output, output_file
from streamauction.cli.progress import Progress
from streamauction.errors import StreamAuctionError
from streamauction.messages.moments import now_ms
from streamauction.printable import printable

if TYPE_CHECKING:
    from streamauction.auction.settings import CampaignSettings
    from streamauction.forecast.figures import Forecast
    from streamauction.forecast.journeys import Journeys
    from streamauction.messages.campaign import Campaign

_WIDTH = 100


@click.command()
@click.argument("campaign_file", type=click.Path(path_type=Path))
@click.argument("trips", nargs=-1, required=True, type=click.Path(allow_dash=True, path_type=Path))
@click.option(
    "--days",
    type=click.IntRange(1, 366),
    metavar="N",
    help="How many days to play, repeating the trips if they are shorter.  "
    "[default: those of the trips, or up to four weeks towards closes_at]",
)
@click.option(
    "--out",
    type=click.Path(dir_okay=False, path_type=Path),
    metavar="FILE",
    help="Also write a page with a map (.html), or the figures (.json).",
)
@options.tiles_option
@options.tiles_credit_option
@track_options
def command(
    campaign_file: Path,
    trips: tuple[Path, ...],
    days: int | None,
    out: Path | None,
    tiles: str | None,
    tiles_credit: str | None,
    **reading: Any,
) -> None:
    """Show what a campaign would buy, and what people would earn.

    TRIPS are GPS files or folders, as for import, or one trace. They are moved into the
    campaign's dates and played on the real auction, at four levels of asks.
    """
    from streamauction.auction.settings import CampaignSettings
    from streamauction.forecast import report
    from streamauction.forecast.advice import warnings_about
    from streamauction.forecast.figures import ASK_LEVELS, forecast_of
    from streamauction.forecast.schedule import schedule_of
    from streamauction.places.cells import common_resolution
    from streamauction.places.map_page import Tiles
    from streamauction.replay.campaign_file import read_campaign

    source, kind = Tiles.named(tiles, tiles_credit), out and out.suffix.lower()
    if out:
        if kind not in (".html", ".htm", ".json"):
            raise click.UsageError("--out must end in .html for a page, or .json for the figures.")
        guard_output(out, *options.campaign_files(campaign_file, campaign_file))
    warnings: list[str] = []
    campaign = read_campaign(campaign_file, warn=warnings.append)
    settings = CampaignSettings.of(campaign, common_resolution(list(campaign.tasks)))
    with TemporaryDirectory() as folder:
        paths = [_read_twice(path, Path(folder)) for path in trips]
        journeys = _journeys(paths, campaign, settings, [out] if out else [], **reading)
    schedule = schedule_of(journeys, settings, days, now_ms())
    with Progress() as progress:
        done, total = count(), len(ASK_LEVELS) * len(schedule.trips)
        forecast = forecast_of(
            campaign, settings, schedule, lambda: progress.count(next(done), "trips played", total)
        )
    warnings += warnings_about(forecast)
    _show(forecast, warnings)
    if out:
        out.parent.mkdir(parents=True, exist_ok=True)
        with output_file(out) as file:
            if kind == ".json":
                file.write(report.as_json(forecast, warnings))
            else:
                file.writelines(
                    part.encode() for part in report.as_page(forecast, warnings, source)
                )
        click.echo(printable(f"Wrote {out}."), err=True)


def _read_twice(path: Path, folder: Path) -> Path:
    """A pipe is copied, as its start is read once to tell a trace from GPS tracks."""
    if str(path) != "-" and not path.is_fifo():
        return path
    with (folder / "tracks").open("ab") as copy:
        if path.is_fifo():
            copy.write(path.read_bytes())
        else:
            shutil.copyfileobj(sys.stdin.buffer, copy)
    return folder / "tracks"


def _journeys(
    paths: list[Path],
    campaign: "Campaign",
    settings: "CampaignSettings",
    outputs: list[Path],
    seed: int,
    cost_per_km: Decimal | None,
    **columns: Any,
) -> "Journeys":
    from streamauction.files.source import files_under
    from streamauction.forecast.journeys import from_routes, from_trace, is_a_trace
    from streamauction.tracks.market import Asking, by_bidder

    hints, files = hints_of(columns, settings.currency), list(files_under(paths, but=outputs))
    names_positions = hints.lat or hints.geometry
    if traces := [file for file in files if not names_positions and is_a_trace(file, campaign)]:
        # A folder that `import` wrote holds a campaign file beside its trace.
        if len(traces) > 1 or len(paths) > 1:
            raise StreamAuctionError(f"{traces[0]} is a trace; give it alone, or only GPS files")
        return from_trace(traces[0], campaign, settings.resolution)
    if (resolution := settings.resolution) is None:
        raise StreamAuctionError(
            f"{paths[0]} is not a trace of bids, and GPS tracks need a campaign with an area, "
            "or with H3 cells for its tasks"
        )
    routes = read_tracks(files, hints, resolution, by_trip=settings.users_return, for_forecast=True)
    asking = Asking.of(settings.currency, settings.decimals, cost_per_km, seed)
    journeys = from_routes(by_bidder(routes, settings.users_return), campaign, resolution, asking)
    if not settings.users_return:
        journeys.made_up.append("The people: a user bids once here, so each track is a person.")
    return journeys


def _show(forecast: "Forecast", warnings: list[str]) -> None:
    from streamauction.forecast import report

    click.echo(_wrapped(report.heading(forecast)) + "\n")
    for table in (report.summary_table(forecast), report.day_table(forecast)):
        echo_table(table)
        click.echo()
    click.echo(_wrapped(report.ASKS_EXPLAINED))
    lists = {
        "Made up:": report.made_up(forecast),
        "Left out:": forecast.schedule.left_out,
        "Warnings:": warnings,
    }
    for title, lines in lists.items():
        if lines:
            click.echo("\n".join(["", title, *(_wrapped(line, "- ") for line in lines)]))


def _wrapped(text: str, bullet: str = "") -> str:
    """A file or a pipe gets whole lines, which can be searched."""
    width = min(_WIDTH, shutil.get_terminal_size().columns) if sys.stdout.isatty() else 10**6
    return fill(printable(text), width, initial_indent=bullet, subsequent_indent=" " * len(bullet))
