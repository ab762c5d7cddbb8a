"""`streamauction audit`."""

import json
from pathlib import Path

import click

from streamauction.analysis.extras import require
from streamauction.cli import analysis_options, options
from streamauction.cli.progress import Progress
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
@analysis_options.time_limit_option(60, "When to stop searching further users.")
@click.option(
    "--tactics",
    is_flag=True,
    help="Also measure what splitting into two identities and coming later gain.",
)
@analysis_options.json_option
def command(
    trace: Path,
    campaign_file: Path | None,
    mechanism: str | None,
    observe: int | None,
    sample: int | None,
    time_limit_s: float,
    tactics: bool,
    as_json: bool,
) -> None:
    """Check a mechanism's four properties on TRACE, and search for bids that pay better.

    The exit status is 3 if a property is broken.
    """
    from streamauction.analysis import audit_report
    from streamauction.analysis.audit import audit

    campaign = options.campaign_for(trace, campaign_file, mechanism, observe)
    name = campaign.mechanism
    if module := MECHANISMS[name].needs:
        require(name, module)
    loaded = analysis_options.load_trace(trace, campaign)
    with Progress() as progress:
        report = audit(
            loaded,
            name,
            sample=sample,
            time_limit_s=time_limit_s,
            tactics=tactics,
            on_step=progress.step,
        )
    if as_json:
        click.echo(json.dumps(audit_report.as_json(report), indent=2))
    else:
        analysis_options.echo_lines(audit_report.as_lines(report))
    if not all(report.properties.values()):
        raise click.exceptions.Exit(_PROPERTY_BROKEN)
