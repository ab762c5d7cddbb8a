"""`streamauction payout`."""

import re
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import click

from streamauction.cli.books import kafka_option, open_journal
from streamauction.cli.connection import Connect, connection_options, data_option
from streamauction.cli.output import guard_name, guard_output

_FILE = click.Path(dir_okay=False, path_type=Path)
_FORMATS = ("json", "csv", "xml")
_minimum = re.compile(r"([0-9]{1,15}(?:\.[0-9]{1,9})?) *([A-Za-z]{3})?").fullmatch


def _minimums(_ctx: object, _option: object, given: tuple[str, ...]) -> dict[str | None, Decimal]:
    matches = [_minimum(text.strip()) for text in given]
    if not all(matches):
        raise click.BadParameter("give an amount such as 5.00, or 500JPY for one currency")
    return {match[2] and match[2].upper(): Decimal(match[1]) for match in matches if match}


@click.command("payout")
@click.option("--store", type=_FILE, required=True, help="Remembers the runs. Keep it for ever.")
@click.option("--out", type=_FILE, help="The run's file: a new .json, .csv or .xml.")
@click.option(
    "--format",
    "style",
    type=click.Choice(_FORMATS, case_sensitive=False),
    help="xml is a SEPA credit transfer.  [default: as --out is named]",
)
@click.option(
    "--minimum",
    "minimums",
    multiple=True,
    callback=_minimums,
    metavar="AMOUNT",
    help="Carry smaller balances over. Repeat it as 500JPY for one currency.",
)
@click.option("--dry-run", is_flag=True, help="Show the payments. Record and write nothing.")
@click.option("--list", "listing", is_flag=True, help="List the runs.")
@click.option("--run", "number", type=int, metavar="N", help="Write this earlier run again.")
@click.option("--returned", multiple=True, metavar="ID", help="Make this payment owed again.")
@click.option("--accept-differences", is_flag=True, help="Go on with a restored journal.")
@click.option("--payees", type=_FILE, help="A table with the columns user, name, iban and bic.")
@click.option("--debtor-name", help="For xml: who pays.")
@click.option("--debtor-iban", help="For xml: the account that pays.")
@click.option("--debtor-bic", help="For xml, if the bank asks for it.")
@click.option(
    "--execution-date",
    type=click.DateTime(["%Y-%m-%d"]),
    metavar="YYYY-MM-DD",
    help="For xml: when to pay.  [default: today, in UTC]",
)
@click.option("--reference", help="For xml: what payees read.  [default: Sensing payout N]")
@data_option
@kafka_option
@connection_options
def command(
    store: Path,
    out: Path | None,
    style: str | None,
    minimums: dict[str | None, Decimal],
    dry_run: bool,
    listing: bool,
    number: int | None,
    returned: tuple[str, ...],
    accept_differences: bool,
    payees: Path | None,
    data: Path,
    url: str | None,
    connect: Connect,
    **bank: Any,
) -> None:
    """Write a payout run: all that is owed and in no earlier run, by payee and currency."""
    from streamauction.cli import payout_runs

    if listing + (number is not None) + bool(returned) > 1:
        raise click.UsageError("Give only one of --list, --run and --returned.")
    guard_name(store)
    if listing:
        return payout_runs.list_runs(store)
    if returned:
        return payout_runs.make_owed_again(store, returned, dry_run)
    if out is None and not dry_run:
        raise click.UsageError("Give the run's file with --out FILE.")
    if out:
        guard_output(out)
    style = style or _format_named(out)
    if number is not None:
        if dry_run or out is None:
            raise click.UsageError("--run records no new run, so it has no --dry-run.")
        return payout_runs.write_again(store, number, out, style)
    journal = partial(open_journal, data, url, connect)
    target = None if dry_run else out
    return payout_runs.next_run(
        store, target, style, journal, minimums, payees, accept_differences, bank
    )


def _format_named(out: Path | None) -> str:
    style = out.suffix[1:].lower() if out else "json"
    if style not in _FORMATS:
        raise click.UsageError("End --out in .json, .csv or .xml, or give --format.")
    return style
