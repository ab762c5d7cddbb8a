"""What differs where a person, and not a program, is at the other end."""

import json
import re
import sys
from collections.abc import Callable
from typing import BinaryIO

import click

from streamauction.printable import printable

_beyond_ascii = re.compile(r"[^\x00-\x7e]+")

yes_option = click.option("--yes", is_flag=True, help="Do not ask, even on a terminal.")


def confirm(question: str, yes: bool) -> None:
    """Before what cannot be undone. Scripts are never asked."""
    if not yes and sys.stdin.isatty() and sys.stderr.isatty():
        click.confirm(question, abort=True, err=True)


def json_output(file: BinaryIO) -> Callable[[bytes], object]:
    """Writes to the file. A terminal gets ASCII, in which no name can hide or drive it."""
    if not file.isatty():
        return file.write
    return lambda text: file.write(_beyond_ascii.sub(_escaped, text.decode()).encode())


def echo_json(text: bytes) -> None:
    json_output(sys.stdout.buffer)(text + b"\n")
    sys.stdout.buffer.flush()


def say(text: str) -> None:
    click.echo(printable(text))


def warn(*warnings: str) -> None:
    for warning in warnings:
        click.echo(printable(f"Warning: {warning}"), err=True)


def _escaped(found: re.Match[str]) -> str:
    return json.dumps(found[0])[1:-1]
