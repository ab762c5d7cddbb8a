"""`streamauction forward`."""

import os
from pathlib import Path

import click

from streamauction.cli.connection import Connect, broker_option, connection_options
from streamauction.cli.output import echo_table, guard_name

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_SECRET_FILE_BYTES_MAX = 1 << 20


@click.command("forward")
@click.option("--to", metavar="URL", help="The webhook.")
@click.option(
    "--store",
    type=click.Path(dir_okay=False, path_type=Path),
    required=True,
    help="Remembers what was posted. It is made if it is missing.",
)
@click.option("--secret-file", type=_FILE, help="Holds the secret. Or set STREAMAUCTION_SECRET.")
@click.option("--status", is_flag=True, help="Show how far behind each campaign is, and stop.")
@click.option(
    "--timeout",
    "timeout_s",
    type=click.FloatRange(0.1, 3600),
    default=15.0,
    metavar="SECONDS",
    help="How long a post may take.",
)
@click.option(
    "--ok-status",
    "ok_statuses",
    type=click.IntRange(300, 599),
    multiple=True,
    metavar="STATUS",
    help="Take this for a yes, as any 2xx is. No redirect is followed.",
)
@click.option("--allow-http", is_flag=True, help="Allow plain HTTP beyond this machine.")
@click.option("--to-ca-file", type=_FILE, help="Trust this authority for the webhook.")
@click.option(
    "--after",
    type=(str, click.IntRange(0, 10**18)),
    multiple=True,
    metavar="CAMPAIGN SEQ",
    help="Skip for good the decisions up to SEQ that have not been heard yet.",
)
@click.option("--reread", is_flag=True, help="Read every campaign again, and post what is new.")
@broker_option
@connection_options
def command(
    to: str | None,
    store: Path,
    secret_file: Path | None,
    status: bool,
    timeout_s: float,
    ok_statuses: tuple[int, ...],
    allow_http: bool,
    to_ca_file: Path | None,
    after: tuple[tuple[str, int], ...],
    reread: bool,
    url: str,
    connect: Connect,
) -> None:
    """Post each accepted decision as a signed Standard Webhook, until Ctrl-C."""
    if status:
        return _show_status(store)
    if to is None:
        raise click.UsageError("Give the webhook with --to URL.")
    from streamauction.monitoring.logs import configure_logs
    from streamauction.paying.webhooks.forwarding import Forwarder
    from streamauction.paying.webhooks.post_queue import FORWARD_STORE, PostQueue
    from streamauction.paying.webhooks.webhook import Endpoint, checked_url
    from streamauction.service.process import run_until_signalled

    endpoint = Endpoint(
        checked_url(to, allow_http), _keys(secret_file), timeout_s, to_ca_file, ok_statuses
    )
    broker = connect(url)
    guard_name(store)
    configure_logs()
    with FORWARD_STORE.writing(store) as database:
        queue = PostQueue(database)
        for campaign in queue.heard() if reread else ():
            queue.go_back(campaign, 0)
        for campaign, seq in after:
            queue.skip(campaign, seq)
        queue.commit()
        run_until_signalled(Forwarder(queue, endpoint, broker, broker.username or "forward").run)
    return None


def _keys(secret_file: Path | None) -> list[bytes]:
    from streamauction.files.source import read_text
    from streamauction.paying.webhooks.webhook import SECRET_VARIABLE, keys_in

    if secret_file:
        return keys_in(read_text(secret_file, _SECRET_FILE_BYTES_MAX), str(secret_file))
    if SECRET_VARIABLE not in os.environ:
        raise click.UsageError(f"Give the secret with --secret-file or {SECRET_VARIABLE}.")
    return keys_in(os.environ[SECRET_VARIABLE], SECRET_VARIABLE)


def _show_status(store: Path) -> None:
    from streamauction.paying.webhooks.post_queue import FORWARD_STORE, PostQueue

    with FORWARD_STORE.reading(store) as database:
        rows = [
            (lag.campaign, lag.failure or "-", lag.heard_seq, lag.posted, lag.waiting, lag.oldest_s)
            for lag in PostQueue(database).lags()
        ]
    titles = ("campaign", "failure", "last seq heard", "posted", "waiting", "oldest, s")
    echo_table([titles, *rows], text_columns=2)
