"""What `compare`, `audit` and `experiments` share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamauction.cli.terminal import warn
from streamauction.errors import StreamAuctionError
from streamauction.printable import printable

if TYPE_CHECKING:
    from streamauction.analysis.trace import Trace
    from streamauction.messages.campaign import Campaign

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
gateway_option = click.option(
    "--gateway", help="Send every line as this gateway.  [default: the line's own]"
)
all_deliver_option = click.option(
    "--all-deliver",
    is_flag=True,
    help="Let every winner deliver in full at once, in place of the trace's deliveries.",
)


def _seconds(_context: click.Context, _option: click.Parameter, seconds: float) -> float:
    if not seconds >= 0:
        raise click.BadParameter("must be a number of seconds, from 0 up")
    return seconds


def time_limit_option(
    default_s: float, purpose: str
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--time-limit",
        "time_limit_s",
        type=float,
        default=default_s,
        callback=_seconds,
        metavar="SECONDS",
        help=purpose,
    )


def load_trace(path: Path, campaign: "Campaign", gateway: str | None, all_deliver: bool) -> "Trace":
    """Bad lines are reported and passed over, as `replay` does."""
    from streamauction.analysis.trace import trace_of
    from streamauction.cli.replay_runs import Report
    from streamauction.files.source import name_of

    report = Report(path, None)
    trace = trace_of(campaign, report.lines(campaign, gateway), report.refusal)
    if not trace.offers:
        report.check_sender()
        raise StreamAuctionError(
            f"{name_of(path)}: holds no bid that {campaign.campaign!r} would take"
        )
    if all_deliver:
        return trace.all_delivering()
    if campaign.deliver_within and not trace.deliverable:
        warn(f"{name_of(path)} holds no delivery in time, so no winner is paid. Try --all-deliver.")
    return trace


def echo_lines(lines: Iterable[str]) -> None:
    click.echo("\n".join(map(printable, lines)))
