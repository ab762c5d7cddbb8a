"""`streamauction import`."""

import codecs
from collections.abc import Callable, Iterable
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamauction.cli.market_options import (
    Decorator,
    amount_option,
    out_option,
    seed_option,
    take_terms,
    terms_options,
)
from streamauction.cli.options import warn_if_untruthful
from streamauction.cli.output import guard_output
from streamauction.cli.progress import Progress
from streamauction.errors import StreamAuctionError
from streamauction.printable import counted, printable

if TYPE_CHECKING:
    from streamauction.tracks.reading import Route
    from streamauction.tracks.track import Hints


def _encoding(name: str) -> str:
    try:
        " ".encode(name)
    except LookupError:
        raise ValueError(f"{name!r} is not an encoding such as cp1252 or shift_jis") from None
    return codecs.lookup(name).name


def _column_option(flag: str, help_text: str) -> Decorator:
    return click.option(flag, metavar="COLUMN", help=help_text)


def track_options(command: Callable[..., None]) -> Callable[..., None]:
    """How GPS files are read, and what their people ask."""
    options = [
        amount_option("--cost-per-km", "The median synthetic bid.  [default: 50 minor units]"),
        seed_option,
        _column_option("--lat", "The latitude."),
        _column_option("--lon", "The longitude."),
        _column_option("--geometry", "A point or a whole route in one cell."),
        _column_option("--track", "What tells tracks apart, and names the user."),
        _column_option("--user", "The person or vehicle that makes the trips."),
        _column_option("--time", "The time. Join a date and a time as DATE+TIME."),
        _column_option("--bid", "The track's bid."),
        click.option(
            "--axis-order",
            type=click.Choice(["lat-lon", "lon-lat"]),
            help="The order within a position whose parts have no names.",
        ),
        click.option(
            "--precision",
            type=click.IntRange(5, 7),
            metavar="N",
            help="An encoded polyline's digits.",
        ),
        click.option(
            "--date-order",
            type=click.Choice(["dmy", "mdy", "ymd"]),
            help="How to read 01/02/2027 or 270201.",
        ),
        click.option(
            "--decimal-mark", type=click.Choice([".", ","]), help="How to read a bid of 1,234."
        ),
        click.option(
            "--encoding", type=_encoding, metavar="NAME", help="For files that are not Unicode."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def hints_of(options: dict[str, Any], currency: str) -> "Hints":
    from streamauction.tracks.track import Hints

    if (options["lat"] is None) != (options["lon"] is None):
        raise click.UsageError("Give --lat and --lon together.")
    order = options.pop("axis_order")
    return Hints(lat_first=order and order == "lat-lon", currency=currency, **options)


@click.command()
@click.argument("tracks", nargs=-1, required=True, type=click.Path(allow_dash=True, path_type=Path))
@out_option
@click.option(
    "--resolution",
    type=click.IntRange(0, 15),
    default=9,
    metavar="N",
    help="The H3 resolution. At 9 a cell is about 350 m across.",
)
@click.option("--name", help="The campaign's name.  [default: that of TRACKS]")
@click.option("--currency", default="EUR", help="An ISO 4217 code.")
@terms_options
@amount_option("--cell-value", "What a cell is worth.  [default: from the bids]")
@track_options
def command(
    tracks: tuple[Path, ...],
    out: Path,
    resolution: int,
    seed: int,
    cost_per_km: Decimal | None,
    cell_value: Decimal | None,
    **options: Any,
) -> None:
    """Turn GPS tracks into a campaign and a trace.

    TRACKS are CSV, GPX or GeoJSON files, or folders of them. One track is one user or, with
    --refill or tariff, one trip of a person or vehicle. Columns are found by their names; to
    choose one, give its name, its number from 1, or none.
    """
    from pydantic_core import to_json

    from streamauction.files.source import files_under, stem_of
    from streamauction.replay.trips import CAMPAIGN_FILE, TRACE_FILE, write_market
    from streamauction.tracks.market import build_market, by_bidder

    options["name"] = options["name"] or stem_of(tracks[0]) or "tracks"
    terms = take_terms(options)
    terms.decimals()
    hints = hints_of(options, terms.currency)
    outputs = [out / CAMPAIGN_FILE, out / TRACE_FILE]
    for output in outputs:
        guard_output(output)
    routes = read_tracks(
        files_under(tracks, but=outputs), hints, resolution, by_trip=terms.users_return
    )
    campaign, trips, remarks = build_market(
        by_bidder(routes, terms.users_return),
        terms,
        seed=seed,
        cost_per_km=cost_per_km,
        cell_value=cell_value,
    )
    write_market(out, campaign, map(to_json, terms.trace(trips)))
    cells, bids = counted(len(campaign.tasks), "cell"), counted(len(trips), "arrival")
    if terms.users_return:
        bids += f" from {counted(len({trip.user for trip in trips}), 'user')}"
    if campaign.deliver_within:
        allowed_ms = campaign.deliver_within.total_seconds() * 1000
        late = sum((trip.end_ms or 0) - (trip.start_ms or 0) >= allowed_ms for trip in trips)
        remarks.append(
            "Each trip is taken to deliver all of its cells when it ends."
            + f" For {late:,} that is later than --deliver-within allows." * bool(late)
        )
    _say([*remarks, f"Wrote {outputs[0]} ({cells}) and {outputs[1]} ({bids})."])
    warn_if_untruthful(campaign.mechanism)


def read_tracks(
    paths: Iterable[Path],
    hints: "Hints",
    resolution: int,
    *,
    by_trip: bool,
    for_forecast: bool = False,
) -> list["Route"]:
    """A forecast needs each point, and keeps standard output for its own summary."""
    from streamauction.files.source import name_of
    from streamauction.tracks.reading import read_routes
    from streamauction.tracks.report import FileReport

    routes, without_tracks = [], []
    with Progress() as progress:
        for path in paths:
            report = FileReport(name_of(path), progress.count)
            found = read_routes(
                path, hints, resolution, report, cut_at_pauses=by_trip, keep_fixes=for_forecast
            )
            routes += found
            progress.clear()
            if found:
                _say(report.lines(), err=for_forecast)
            else:
                without_tracks += report.lines()
    if not routes:
        raise StreamAuctionError("\n".join(map(printable, without_tracks)) or "no files were found")
    _say(without_tracks, err=for_forecast)
    return routes


def _say(lines: list[str], err: bool = False) -> None:
    for line in lines:
        click.echo(printable(line), err=err)
