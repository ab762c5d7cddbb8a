"""What `payout` does and prints."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from datetime import datetime
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import click

from streamauction.cli.output import echo_table
from streamauction.cli.progress import Progress
from streamauction.cli.terminal import warn
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.moments import from_ms
from streamauction.paying.payout.accounts import Payout
from streamauction.paying.payout.allotting import Policy, allot
from streamauction.paying.payout.debts import accepted_decisions, take_in
from streamauction.paying.payout.payees import Payees, compact, require_sepa_extra
from streamauction.paying.payout.run_files import check_free, runs_in
from streamauction.paying.payout.runs import (
    PAYOUT_STORE,
    BankAccount,
    payments_of,
    take_back,
    totals_of,
)
from streamauction.paying.payout.sepa import Order
from streamauction.printable import printable


def next_run(
    store: Path,
    out: Path | None,
    style: str,
    open_journal: Callable[[], Journal],
    minimums: dict[str | None, Decimal],
    payees: Path | None,
    accept_differences: bool,
    bank: dict[str, Any],
) -> None:
    """With no `out`, it is a dry run."""
    order = _order(payees, **bank) if style == "xml" else None
    policy = Policy(minimums, Payees.read(payees) if payees else None, sepa=order is not None)
    prepare = partial(_prepare, open_journal, policy, accept_differences)
    if out is None:
        return _show_next_run(store, prepare)
    with PAYOUT_STORE.writing(store) as database:
        payout = Payout(database, out, style, warn)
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
    if (left := allot(database, number, policy, warn)).count:
        _say(f"Still owed, to {left.count:,} payee{'s' * (left.count != 1)}: {left}.")
    return number


def _show_next_run(store: Path, prepare: Callable[[sqlite3.Connection], int]) -> None:
    with PAYOUT_STORE.writing(store) if store.exists() else PAYOUT_STORE.scratch() as database:
        for run in runs_in(database):
            if run.draft:
                warn(f"run {run.number} was interrupted, and will be finished first")
        number = prepare(database)
        rows = [(p.user, p.currency, f"{p.amount:f}") for p in payments_of(database, number)]
        echo_table([("user", "currency", "amount"), *rows], text_columns=2)
        total = str(totals_of(database, number)) or "nothing"
    _say(f"Run {number} would pay {total}. Nothing was recorded or written.")


def write_again(store: Path, number: int, out: Path, style: str) -> None:
    with PAYOUT_STORE.writing(store, create=False) as database:
        run = next((run for run in runs_in(database) if run.number == number), None)
        if run is None:
            raise StreamAuctionError(f"{store} has no run {number}; --list shows its runs")
        _say(Payout(database, out, style, warn).write_again(run))


def make_owed_again(store: Path, payment_ids: tuple[str, ...], dry_run: bool) -> None:
    with PAYOUT_STORE.writing(store, create=False) as database:
        outcomes = [take_back(database, payment_id) for payment_id in payment_ids]
        if dry_run:
            outcomes.append("As this is a dry run, nothing was recorded.")
        else:
            database.commit()
    for outcome in outcomes:
        _say(outcome)


def list_runs(store: Path) -> None:
    rows: list[tuple[object, ...]] = [("run", "made", "file", "payments", "total", "returned")]
    with PAYOUT_STORE.reading(store) as database:
        for run in runs_in(database):
            made = f"{from_ms(run.made_ms):%Y-%m-%d %H:%M} UTC"
            file = f"{run.file} (interrupted)" if run.draft else run.file
            totals = totals_of(database, run.number)
            returned = str(totals_of(database, run.number, only_returned=True)) or "-"
            rows.append((run.number, made, file, totals.count, totals, returned))
    echo_table(rows, text_columns=3)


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
    debtor = BankAccount(debtor_name, compact(debtor_iban), compact(debtor_bic or "") or None)
    return Order(debtor, execution_date.date() if execution_date else None, reference)


def _say(text: str) -> None:
    click.echo(printable(text))
