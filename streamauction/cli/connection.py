"""Options of the commands that talk to a broker or read its journal."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from streamauction.brokers.settings import BrokerSettings
from streamauction.messages.streams import DEFAULT_PREFIX

EMBEDDED_PORT = 1883
EMBEDDED_URL = f"mqtt://127.0.0.1:{EMBEDDED_PORT}"

Connect = Callable[[str], BrokerSettings]
"""Completes a broker's URL with the connection options."""

_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_OPTIONS: dict[str, dict[str, Any]] = {
    "prefix": {"default": DEFAULT_PREFIX, "help": "The start of every topic's name."},
    "username": {"help": "The password comes from STREAMAUCTION_PASSWORD or --password-file."},
    "password_file": {"type": _FILE, "help": "A file that holds the password."},
    "ca_file": {"type": _FILE, "help": "Use TLS, and trust this authority."},
    "cert_file": {"type": _FILE, "help": "Our client certificate."},
    "key_file": {"type": _FILE, "help": "That certificate's key."},
    "mqtt_version": {
        "type": click.Choice(["auto", "5", "3.1.1"]),
        "default": "auto",
        "help": "auto is 5 where the broker speaks it.",
    },
    "sasl_mechanism": {
        "type": click.Choice(["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"], case_sensitive=False),
        "default": "PLAIN",
        "help": "For Kafka, with --username.",
    },
}

data_option = click.option(
    "--data",
    type=click.Path(file_okay=False, path_type=Path),
    default=Path("streamauction-data"),
    help="The journal's folder. On Kafka the journal is in a topic.",
)
broker_option = click.option(
    "--broker",
    "url",
    metavar="URL",
    default=EMBEDDED_URL,
    help="mqtt://, mqtts://, kafka:// or kafkas://.",
)


def connection_options(command: Callable[..., None]) -> Callable[..., None]:
    """Adds them, and hands them to the command as one argument, `connect`."""

    @wraps(command)
    def with_connect(**arguments: Any) -> None:
        options = {name: arguments.pop(name) for name in _OPTIONS}
        command(connect=lambda url: BrokerSettings(url, **options), **arguments)

    for name, details in reversed(_OPTIONS.items()):
        click.option(f"--{name.replace('_', '-')}", **details)(with_connect)
    return with_connect
