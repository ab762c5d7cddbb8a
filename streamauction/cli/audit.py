"""`streamauction audit`."""

import json
from pathlib import Path

import click

from streamauction.analysis.extras import require
from streamauction.cli import analysis_options, options
from streamauction.cli.output import echo_table
from streamauction.cli.progress import Progress
from streamauction.errors import StreamAuctionError
from streamauction.mechanisms.registry import MECHANISMS

# Click uses 1 for a failure and 2 for a mistake in the command.
_PROPERTY_BROKEN = 3


@click.command()
@options.trace_argument
@options.campaign_option
@options.mechanism_option
@options.observe_option
@click.option(
    "--sample",
    type=click.IntRange(min=1),
    metavar="N",
    help="Search this many users, the same ones on each run.  [default: all]",
)
@analysis_options.time_limit_option(60, "When to stop trying further lies.")
@click.option(
    "--tactics",
    is_flag=True,
    help="Also measure what splitting into two identities and coming later gain.",
)
@click.option(
    "--gateway-lies/--no-gateway-lies",
    default=True,
    help="Try the lies that one gateway can tell, and the terms that stop them.",
)
@click.option("--strict", is_flag=True, help="Also exit with 3 if a gateway's lie pays or harms.")
@analysis_options.gateway_option
@analysis_options.all_deliver_option
@analysis_options.json_option
def command(
    trace: Path,
    campaign_file: Path | None,
    mechanism: str | None,
    observe: int | None,
    sample: int | None,
    time_limit_s: float,
    tactics: bool,
    gateway_lies: bool,
    strict: bool,
    gateway: str | None,
    all_deliver: bool,
    as_json: bool,
) -> None:
    """Check a mechanism's four properties on TRACE, and search for lies that pay.

    The exit status is 3 if a property is broken.
    """
    from streamauction.analysis import audit_report
    from streamauction.analysis.audit import audit

    if strict and not gateway_lies:
        raise click.UsageError("--strict needs the lies that --no-gateway-lies leaves out.")
    campaign = options.campaign_for(trace, campaign_file, mechanism, observe)
    name = campaign.mechanism
    if module := MECHANISMS[name].needs:
        require(name, module)
    loaded = analysis_options.load_trace(trace, campaign, gateway, all_deliver)
    with Progress() as progress:
        report = audit(
            loaded,
            sample=sample,
            time_limit_s=time_limit_s,
            tactics=tactics,
            gateway_lies=gateway_lies,
            on_step=progress.step,
        )
    if as_json:
        click.echo(json.dumps(audit_report.as_json(report), indent=2))
    else:
        analysis_options.echo_lines(audit_report.as_lines(report))
        if gateway_lies:
            click.echo()
            echo_table(audit_report.as_table(report), audit_report.WORD_COLUMNS)
    a_lie_works = any(trial.effect.works for trial in report.trials.values())
    if not all(report.properties.values()) or (strict and a_lie_works):
        raise click.exceptions.Exit(_PROPERTY_BROKEN)
    if strict and report.untried:
        raise StreamAuctionError("there was no time for some lies; raise --time-limit")
