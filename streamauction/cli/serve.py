"""`streamauction serve`."""

import json
import shlex
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import click
from click.core import ParameterSource

from streamauction.brokers.settings import BrokerSettings
from streamauction.cli.connection import EMBEDDED_PORT, Connect, connection_options, data_option
from streamauction.cli.options import (
    log_format_option,
    log_level_option,
    tiles_credit_option,
    tiles_option,
)
from streamauction.errors import StreamAuctionError
from streamauction.messages.streams import DEFAULT_PREFIX

if TYPE_CHECKING:
    from streamauction.messages.campaign import Campaign

_SECONDS_A_DAY = 86_400

http_option = click.option(
    "--http",
    metavar="[HOST:]PORT",
    help="For the status page, probes and metrics, or `off`.  [default: 127.0.0.1:8642 if free]",
)


@click.command("serve")
@click.option(
    "--broker",
    "url",
    metavar="URL",
    help="mqtt://, mqtts://, kafka:// or kafkas://.  [default: an embedded broker on loopback]",
)
@data_option
@click.option(
    "--campaign",
    "campaign_files",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Open this campaign at the start. May be repeated.",
)
@http_option
@tiles_option
@tiles_credit_option
@click.option(
    "--embedded-port",
    type=click.IntRange(0, 65535),
    help=f"The embedded broker's port.  [default: {EMBEDDED_PORT} if free]",
)
@click.option(
    "--take-over",
    is_flag=True,
    help="On MQTT, serve although another journal served this prefix last. Give it once.",
)
@click.option(
    "--confirm-date",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="Today's date. If the clock agrees, campaigns that a wrong clock ran ahead are set back.",
)
@click.option(
    "--retention-days",
    type=click.FloatRange(0, 36_500),
    default=30,
    help="How long a closed campaign answers arrivals.",
)
@log_level_option
@log_format_option
@connection_options
def command(
    url: str | None,
    data: Path,
    campaign_files: Sequence[Path],
    http: str | None,
    tiles: str | None,
    tiles_credit: str | None,
    embedded_port: int | None,
    take_over: bool,
    confirm_date: datetime | None,
    retention_days: float,
    log_level: str,
    log_format: str,
    connect: Connect,
) -> None:
    """Run the auctioneer until SIGTERM or Ctrl-C."""
    import structlog

    from streamauction.brokers.embedded import embedded_broker
    from streamauction.brokers.registry import broker_for
    from streamauction.journal.schema import FILE_NAME
    from streamauction.monitoring.logs import configure_logs
    from streamauction.places.map_page import Tiles
    from streamauction.replay.campaign_file import read_campaign, read_perhaps_stored_campaign
    from streamauction.service.process import run_until_signalled
    from streamauction.service.service import Service
    from streamauction.web.server import status_port

    readable = configure_logs(log_level, log_format)
    log = structlog.get_logger()
    if url and embedded_port is not None:
        if _is_typed("embedded_port") and not _is_typed("url"):
            url = None
        else:
            log.warning("--embedded-port is not used, as a broker is named", broker=url)
    streets = Tiles.named(tiles, tiles_credit)
    has_journal = (data / FILE_NAME).exists() or (url or "").lower().startswith("kafka")
    read = read_perhaps_stored_campaign if has_journal else read_campaign
    campaigns = [read(path, warn=log.warning) for path in campaign_files]

    def on_ready() -> None:
        if url is None:
            _suggest_an_arrival(settings, campaigns)

    async def main() -> None:
        async with status_port(service, http, streets):
            await service.run(on_ready)

    with ExitStack() as stack:
        settings = connect(
            url or stack.enter_context(embedded_broker(embedded_port, EMBEDDED_PORT))
        )
        log.info("starting", broker=settings.url, prefix=settings.prefix)
        broker = broker_for(settings)
        broker.take_over = take_over
        today = confirm_date.date() if confirm_date else None
        service = Service(broker, data, campaigns, retention_days * _SECONDS_A_DAY, today)
        if today and not service.clock.is_confirmed:
            log.warning("--confirm-date is not used, as the clock shows another date")
        try:
            run_until_signalled(main)
        except StreamAuctionError as error:
            if readable:
                raise
            log.error("stopped", cause=str(error))
            sys.exit(1)
    log.info("stopped")


def _is_typed(option: str) -> bool:
    """Whether it comes from the command line, which outranks the environment."""
    return click.get_current_context().get_parameter_source(option) is ParameterSource.COMMANDLINE


def _suggest_an_arrival(settings: BrokerSettings, campaigns: "Sequence[Campaign]") -> None:
    prefix = f" --prefix {settings.prefix}" * (settings.prefix != DEFAULT_PREFIX)
    steps = []
    if campaigns:
        name, task = campaigns[0].campaign, next(iter(campaigns[0].tasks))
    else:
        name, task = "first", "park"
        terms = {"campaign": name, "currency": "EUR", "mechanism": "half-marginal"}
        opening = f"campaign open - --broker {settings.url}{prefix}"
        steps.append(_piped(terms | {"tasks": {task: "5.00"}}, opening))
    arrival = {"campaign": name, "user": "first-user", "bid": "0.50", "tasks": [task]}
    steps.append(_piped(arrival, f"replay - --to {settings.url}{prefix}"))
    click.echo("The embedded broker speaks only MQTT 3.1.1: give Mosquitto's tools -V 311.")
    click.echo(f"To send a first arrival, paste this into another terminal:\n{' && '.join(steps)}")


def _piped(message: object, arguments: str) -> str:
    # The program's own path, as the other terminal may not have this environment on its PATH.
    program = Path(sys.argv[0]).absolute()
    run = [sys.executable, "-m", "streamauction"] if program.suffix == ".py" else [str(program)]
    return f"printf %s {shlex.quote(json.dumps(message))} | {shlex.join(run)} {arguments}"
