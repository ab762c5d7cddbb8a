"""`streamauction payout`."""

import re
import sqlite3
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import click

from streamauction.cli.books import kafka_option, open_journal
from streamauction.cli.connection import Connect, connection_options, data_option
from streamauction.cli.output import echo_table, guard_name, guard_output
from streamauction.cli.progress import Progress
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.moments import from_ms
from streamauction.paying.allotting import Policy, allot
from streamauction.paying.debts import accepted_decisions, take_in
from streamauction.paying.payees import Payees, compact, require_sepa_extra
from streamauction.paying.payout import Payout
from streamauction.paying.run_files import check_free, runs_in
from streamauction.paying.runs import PAYOUT_STORE, Account, payments_of, take_back, totals_of
from streamauction.paying.sepa import Order
from streamauction.printable import printable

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
    if listing + (number is not None) + bool(returned) > 1:
        raise click.UsageError("Give only one of --list, --run and --returned.")
    guard_name(store)
    if listing:
        return _list_runs(store)
    if returned:
        return _take_back(store, returned, dry_run)
    if out is None and not dry_run:
        raise click.UsageError("Give the run's file with --out FILE.")
    if out:
        guard_output(out)
    style = style or _format_named(out)
    if number is not None:
        if dry_run or out is None:
            raise click.UsageError("--run records no new run, so it has no --dry-run.")
        return _write_again(store, number, out, style)
    order = _order(payees, **bank) if style == "xml" else None
    policy = Policy(minimums, Payees.read(payees) if payees else None, sepa=order is not None)
    prepare = partial(
        _prepare, partial(open_journal, data, url, connect), policy, accept_differences
    )
    if dry_run or out is None:
        return _show_next_run(store, prepare)
    with PAYOUT_STORE.writing(store) as database:
        payout = Payout(database, out, style, _warn)
        if not (outcome := payout.finish_interrupted()):
            check_free(database, out)
            outcome = payout.record(prepare(database), order)
    return _say(outcome)


def _prepare(
    journal_opener: Callable[[], Journal],
    policy: Policy,
    accept_differences: bool,
    database: sqlite3.Connection,
) -> int:
    """Allot the next run, uncommitted, and return its number."""
    # The store is ours by now, so it holds nothing newer than this view of the journal.
    with closing(journal_opener()) as journal, Progress() as progress:
        debts = progress.counting(accepted_decisions(journal), "decisions")
        differences = take_in(database, debts, accept_differences)
    if differences:
        click.echo(printable(f"Warning: {differences}", keep="\n"), err=True)
    number = len(runs_in(database)) + 1
    if number == 1:
        _say("This store has no run yet, so everything in the journal is taken as unpaid.")
    if (left := allot(database, number, policy, _warn)).count:
        _say(f"Still owed, to {left.count:,} payee{'s' * (left.count != 1)}: {left}.")
    return number


def _show_next_run(store: Path, prepare: Callable[[sqlite3.Connection], int]) -> None:
    with PAYOUT_STORE.writing(store) if store.exists() else PAYOUT_STORE.scratch() as database:
        for run in runs_in(database):
            if run.draft:
                _warn(f"run {run.number} was interrupted, and will be finished first")
        number = prepare(database)
        rows = [(p.user, p.currency, f"{p.amount:f}") for p in payments_of(database, number)]
        echo_table([("user", "currency", "amount"), *rows], text_columns=2)
        total = str(totals_of(database, number)) or "nothing"
    _say(f"Run {number} would pay {total}. Nothing was recorded or written.")


def _write_again(store: Path, number: int, out: Path, style: str) -> None:
    with PAYOUT_STORE.writing(store, create=False) as database:
        run = next((run for run in runs_in(database) if run.number == number), None)
        if run is None:
            raise StreamAuctionError(f"{store} has no run {number}; --list shows its runs")
        _say(Payout(database, out, style, _warn).write_again(run))


def _take_back(store: Path, payment_ids: tuple[str, ...], dry_run: bool) -> None:
    with PAYOUT_STORE.writing(store, create=False) as database:
        outcomes = [take_back(database, payment_id) for payment_id in payment_ids]
        if dry_run:
            outcomes.append("As this is a dry run, nothing was recorded.")
        else:
            database.commit()
    for outcome in outcomes:
        _say(outcome)


def _list_runs(store: Path) -> None:
    rows: list[tuple[object, ...]] = [("run", "made", "file", "payments", "total", "returned")]
    with PAYOUT_STORE.reading(store) as database:
        for run in runs_in(database):
            made = f"{from_ms(run.made_ms):%Y-%m-%d %H:%M} UTC"
            file = f"{run.file} (interrupted)" if run.draft else run.file
            totals = totals_of(database, run.number)
            returned = str(totals_of(database, run.number, only_returned=True)) or "-"
            rows.append((run.number, made, file, totals.count, totals, returned))
    echo_table(rows, text_columns=3)


def _format_named(out: Path | None) -> str:
    style = out.suffix[1:].lower() if out else "json"
    if style not in _FORMATS:
        raise click.UsageError("End --out in .json, .csv or .xml, or give --format.")
    return style


def _order(
    payees: Path | None,
    debtor_name: str | None,
    debtor_iban: str | None,
    debtor_bic: str | None,
    execution_date: datetime | None,
    reference: str | None,
) -> Order:
    require_sepa_extra()
    if not (payees and debtor_name and debtor_name.strip() and debtor_iban):
        raise click.UsageError("A bank file needs --payees, --debtor-name and --debtor-iban.")
    debtor = Account(debtor_name, compact(debtor_iban), compact(debtor_bic or "") or None)
    return Order(debtor, execution_date.date() if execution_date else None, reference)


def _say(text: str) -> None:
    click.echo(printable(text))


def _warn(text: str) -> None:
    click.echo(printable(f"Warning: {text}"), err=True)
