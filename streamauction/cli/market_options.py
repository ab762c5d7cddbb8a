"""What `import` and `generate` share: where a market goes, and its campaign's terms."""

from collections.abc import Callable
from dataclasses import fields
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamauction.mechanisms.registry import DEFAULT_MECHANISM, LATEST_EDITION, MECHANISMS

if TYPE_CHECKING:
    from streamauction.replay.trips import ChosenTerms

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

out_option = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="Where to write campaign.json and arrivals.jsonl.",
)
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, help="The same seed gives the same files."
)
edition_option = click.option(
    "--edition",
    type=click.IntRange(1, LATEST_EDITION),
    help="The edition of the campaign's rules. Give 2 for a new programme.  [default: 1]",
)


def _amount(text: str) -> Decimal:
    from streamauction.messages.money import read_amount

    return read_amount(text)


def _duration(text: str) -> str:
    from streamauction.files.dates import short_duration
    from streamauction.messages.durations import read_duration

    read_duration(short := short_duration(text))
    return short


def amount_option(flag: str, help_text: str) -> Decorator:
    return click.option(flag, type=_amount, metavar="AMOUNT", help=help_text)


def terms_options(command: Callable[..., None]) -> Callable[..., None]:
    options = [
        edition_option,
        click.option(
            "--mechanism",
            type=click.Choice(list(MECHANISMS), case_sensitive=False),
            help=f"The campaign's mechanism.  [default: {DEFAULT_MECHANISM}; tariff with --refill]",
        ),
        amount_option("--budget", "The most that the campaign may pay."),
        amount_option("--budget-per-day", "The most that it may award in a UTC day."),
        click.option(
            "--refill",
            type=_duration,
            metavar="DURATION",
            help="A bought cell regains its value over this time, such as 6h. Users then return, "
            "with one offer a trip.",
        ),
        click.option(
            "--deliver-within",
            type=_duration,
            metavar="DURATION",
            help="Pay on delivery. Each trip delivers when it ends.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def take_terms(options: dict[str, Any]) -> "ChosenTerms":
    """Removes the terms from a command's options."""
    from streamauction.replay.trips import ChosenTerms

    return ChosenTerms(
        **{key.name: options.pop(key.name) for key in fields(ChosenTerms) if key.name in options}
    )
