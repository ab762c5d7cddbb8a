"""`streamauction compare`."""

import json
from pathlib import Path

import click

from streamauction.analysis.extras import require
from streamauction.cli import analysis_options, options
from streamauction.cli.output import echo_table, guard_output, output_file
from streamauction.cli.progress import Progress
from streamauction.errors import StreamAuctionError
from streamauction.mechanisms.registry import MECHANISMS


@click.command()
@options.trace_argument
@options.campaign_option
@click.option(
    "--mechanism",
    "mechanisms",
    type=click.Choice(list(MECHANISMS), case_sensitive=False),
    multiple=True,
    help="Run only this one. Repeat it for more.  [default: all]",
)
@options.observe_option
@click.option("--sweep", is_flag=True, help="Find online-smart's best value of observe.")
@analysis_options.gateway_option
@analysis_options.all_deliver_option
@analysis_options.time_limit_option(30, "How long to search for the ceiling.")
@analysis_options.json_option
@click.option(
    "--html",
    type=click.Path(dir_okay=False, writable=True, path_type=Path),
    metavar="FILE",
    help="Also write a self-contained page of plots.",
)
def command(
    trace: Path,
    campaign_file: Path | None,
    mechanisms: tuple[str, ...],
    observe: int | None,
    sweep: bool,
    gateway: str | None,
    all_deliver: bool,
    time_limit_s: float,
    as_json: bool,
    html: Path | None,
) -> None:
    """Run every mechanism on TRACE, side by side and against the ceiling."""
    require("compare", "highspy", *["matplotlib"] * bool(html))
    from streamauction.analysis import comparison_text as text
    from streamauction.analysis.comparison import compare

    if html:
        guard_output(html, *options.campaign_files(trace, campaign_file))
        html.parent.mkdir(parents=True, exist_ok=True)
    try:
        campaign = options.campaign_for(trace, campaign_file, None, observe)
    except StreamAuctionError:
        # The campaign need not suit its own mechanism here, and this one accepts any terms.
        campaign = options.campaign_for(trace, campaign_file, "half-marginal", observe)
    loaded = analysis_options.load_trace(trace, campaign, gateway, all_deliver)
    with Progress() as progress:
        chosen = mechanisms or tuple(MECHANISMS)
        comparison = compare(loaded, chosen, time_limit_s, sweep=sweep, on_step=progress.step)
    if as_json:
        click.echo(json.dumps(comparison.as_json(), indent=2))
    else:
        analysis_options.echo_lines([text.heading(comparison), ""])
        echo_table([text.COLUMNS, *text.rows(comparison)], text.WORD_COLUMNS)
        analysis_options.echo_lines(["", *text.notes(comparison)])
    if html:
        from streamauction.analysis.comparison_page import render

        with output_file(html) as file:
            file.write(render(comparison).encode())
