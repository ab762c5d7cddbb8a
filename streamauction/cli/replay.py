"""`streamauction replay`."""

from pathlib import Path

import click

from streamauction.cli import options
from streamauction.cli.connection import Connect, connection_options


@click.command("replay")
@options.trace_argument
@options.campaign_option
@options.mechanism_option
@options.observe_option
@click.option("--awards", is_flag=True, help="Also print awards, the wins that await a delivery.")
@click.option("--explain", is_flag=True, help="Add each bid's phase, price and rule.")
@click.option(
    "--expect",
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Fail at the first difference from the decisions in this file.",
)
@click.option("--strict", is_flag=True, help="Exit with 1 if any line was refused.")
@click.option("--to", "url", metavar="URL", help="Feed a live auctioneer through this broker.")
@click.option(
    "--speed",
    type=click.FloatRange(min=0),
    default=0,
    help="With --to: 1 is the recorded pace, 60 a minute a second, and 0 flat out.",
)
@click.option(
    "--gateway",
    help="Send every line as this gateway.  "
    "[default: the line's own; with --to, --username or replay]",
)
@click.option(
    "--timeout",
    "timeout_s",
    type=click.FloatRange(min=0, min_open=True),
    default=120,
    help="With --to: give up after this many seconds without an answer.",
)
@click.option(
    "--no-wait", is_flag=True, help="With --to: do not wait for the close or for open awards."
)
@connection_options
def command(
    trace: Path,
    campaign_file: Path | None,
    mechanism: str | None,
    observe: int | None,
    awards: bool,
    explain: bool,
    expect: Path | None,
    strict: bool,
    url: str | None,
    speed: float,
    gateway: str | None,
    timeout_s: float,
    no_wait: bool,
    connect: Connect,
) -> None:
    """Decide TRACE offline, or feed it to a live auctioneer.

    TRACE is JSON Lines, a JSON array or CSV, gzipped or not, or - for standard input. Decisions go
    to standard output as JSON Lines. Errors and the summary go to standard error.
    """
    from streamauction.cli.replay_runs import Report, replay_live, replay_offline

    if url is None:
        campaign = options.campaign_for(trace, campaign_file, mechanism, observe)
        options.warn_if_untruthful(campaign.mechanism)
        report = Report(trace, expect, awards)
        replay_offline(trace, campaign, gateway, explain, report)
    elif explain or mechanism or observe is not None:
        raise click.UsageError("--explain, --mechanism and --observe work only offline.")
    else:
        name = options.campaign_for(trace, campaign_file).campaign if campaign_file else None
        report = Report(trace, expect, awards)
        replay_live(trace, name, connect(url), gateway, speed, timeout_s, not no_wait, report)
    report.finish(strict)
