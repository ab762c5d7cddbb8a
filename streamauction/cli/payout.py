"""`streamauction payout`."""

import re
import sqlite3
import sys
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import partial
from pathlib import Path
from typing import Any

import click

from streamauction.books import ledger
from streamauction.cli.books import kafka_option, open_journal
from streamauction.cli.connection import Connect, connection_options, data_option
from streamauction.cli.output import echo_table, guard_name, guard_output
from streamauction.cli.progress import Progress
from streamauction.cli.terminal import json_output, say, warn
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.durations import DAY_MS
from streamauction.messages.moments import FIRST_MS, LAST_MS, format_ms, from_ms, to_ms
from streamauction.messages.money import currency_decimals
from streamauction.paying.payout.accounts import (
    UnpayableError,
    compact,
    read_bic,
    require_sepa_extra,
)
from streamauction.paying.payout.allotting import Policy, allot
from streamauction.paying.payout.debts import Namesakes, take_in
from streamauction.paying.payout.payees import Payees, PayeeTable
from streamauction.paying.payout.run_files import (
    Payout,
    PayoutRun,
    check_free,
    run_numbered,
    runs_in,
    start_of_file,
)
from streamauction.paying.payout.runs import (
    PAYOUT_STORE,
    BankAccount,
    CurrencySums,
    cancel,
    payments_of,
    take_back,
    totals_of,
    users_in,
)
from streamauction.paying.payout.sepa import Order, first_change
from streamauction.printable import counted, printable

FILE = click.Path(dir_okay=False, path_type=Path)
_FORMATS = ("json", "csv", "xml")
# What follows the 1 in 1e3, 1 000 or 1 euro is no currency.
_money = re.compile(
    r"([0-9]{1,15}(?:\.[0-9]{1,9})?)(?:(?![eE]?[0-9]| +[a-z]{4}) *(?![0-9]+$)([A-Za-z0-9]{2,12}))?"
).fullmatch


def read_money(text: str) -> tuple[Decimal, str | None] | None:
    """An amount and its currency, if it names one."""
    match = _money(text.strip())
    return match and (Decimal(match[1]), match[2] and match[2].upper())


def read_moment(to_its_end: bool, _ctx: object, _option: object, text: str | None) -> int:
    """A time, or the start or the end of a day in UTC. With none, there is no bound."""
    if text is None:
        return LAST_MS if to_its_end else FIRST_MS
    try:
        time_ms = to_ms(datetime.fromisoformat(text.strip().upper()))
    except (ValueError, OverflowError):
        raise click.BadParameter(
            "give a day such as 2027-03-31, or a time such as 2027-03-31T18:00+02:00"
        ) from None
    return time_ms + (DAY_MS - 1) * (to_its_end and len(text.strip()) <= len("2027-03-31"))


until_option = click.option(
    "--until",
    "until_ms",
    metavar="DATE",
    callback=partial(read_moment, True),
    help="Leave out what came after this day, in UTC.",
)


def _minimums(_ctx: object, _option: object, given: tuple[str, ...]) -> dict[str | None, Decimal]:
    amounts = list(map(read_money, given))
    if not all(amounts):
        raise click.BadParameter("give an amount such as 5.00, or 500JPY for one currency")
    return {currency: amount for amount, currency in filter(None, amounts)}


@click.command("payout")
@click.option("--store", type=FILE, required=True, help="Remembers the runs. Keep it for ever.")
@click.option("--out", type=FILE, help="The run's file: a new .json, .csv or .xml.")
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
@until_option
@click.option("--dry-run", is_flag=True, help="Show the payments. Record and write nothing.")
@click.option("--list", "listing", is_flag=True, help="List the runs.")
@click.option("--run", "number", type=int, metavar="N", help="Write this earlier run again.")
@click.option("--returned", multiple=True, metavar="ID", help="Make this payment owed again.")
@click.option(
    "--cancel", "cancelled", type=int, metavar="N", help="Make this whole run owed again."
)
@click.option("--accept-differences", is_flag=True, help="Go on with a restored journal or store.")
@click.option(
    "--new-campaign",
    multiple=True,
    metavar="NAME",
    help="It only shares its name with an earlier one.",
)
@click.option(
    "--same-campaign", multiple=True, metavar="NAME", help="It was opened again after a restore."
)
@click.option("--payees", type=FILE, help="A table with the columns user, name, iban and bic.")
@click.option("--user-column", metavar="TITLE", help="The column of --payees that gives the user.")
@click.option(
    "--name-column",
    multiple=True,
    metavar="TITLE",
    help="The account holder's. Repeat it to join columns.",
)
@click.option("--iban-column", metavar="TITLE", help="The IBAN's.")
@click.option("--bic-column", metavar="TITLE", help="The BIC's.")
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
    until_ms: int,
    dry_run: bool,
    listing: bool,
    number: int | None,
    returned: tuple[str, ...],
    cancelled: int | None,
    accept_differences: bool,
    new_campaign: tuple[str, ...],
    same_campaign: tuple[str, ...],
    payees: Path | None,
    user_column: str | None,
    name_column: tuple[str, ...],
    iban_column: str | None,
    bic_column: str | None,
    data: Path,
    url: str | None,
    connect: Connect,
    **bank: Any,
) -> None:
    """Write a payout run: all that is owed and in no earlier run, by payee and currency."""
    if listing + (number is not None) + bool(returned) + (cancelled is not None) > 1:
        raise click.UsageError("Give only one of --list, --run, --returned and --cancel.")
    guard_name(store)
    if listing:
        return _list_runs(store, style)
    if returned or cancelled is not None:
        return _make_owed_again(store, returned, cancelled, dry_run)
    if out is None and not dry_run:
        raise click.UsageError("Give the run's file with --out FILE.")
    if out:
        guard_output(out)
    style = style or _format_named(out)
    titles = {"user": user_column, "iban": iban_column, "bic": bic_column}
    named = {field: [title] for field, title in titles.items() if title} | {"name": [*name_column]}
    table = PayeeTable(payees, named) if payees else None
    bank = _tidied(**bank)
    if number is not None:
        if dry_run or out is None:
            raise click.UsageError("--run records no new run, so it has no --dry-run.")
        return _write_again(store, number, out, style, table, bank)
    wish = _NextRun(
        partial(open_journal, data, url, connect),
        Namesakes(same=same_campaign, new=new_campaign),
        accept_differences,
        minimums,
        until_ms,
        table,
        _order(table, bank) if style == "xml" else None,
    )
    return wish.show(store) if dry_run or out is None else wish.make(store, out, style)


def read_debts(database: sqlite3.Connection, journal: Journal, namesakes: Namesakes) -> str:
    """Open the store first, so that it holds nothing newer than this view of the journal."""
    with Progress() as progress:
        counting = partial(progress.counting, what="decisions")
        return take_in(database, journal, namesakes, warn, counting)


@dataclass(frozen=True)
class _NextRun:
    open_journal: Callable[[], Journal]
    namesakes: Namesakes
    accept_differences: bool
    minimums: dict[str | None, Decimal]
    until_ms: int
    table: PayeeTable | None
    order: Order | None

    def make(self, store: Path, out: Path, style: str) -> None:
        with PAYOUT_STORE.writing(store) as database:
            payout = Payout(database, out, style, warn)
            if not (outcome := payout.finish_interrupted()):
                check_free(database, out)
                number, payees = self._allot(database)
                outcome = payout.record(number, self.order, payees)
        say(outcome)

    def show(self, store: Path) -> None:
        with PAYOUT_STORE.copy(store) as database:
            for run in runs_in(database):
                if run.draft:
                    warn(f"run {run.number} was interrupted, and will be finished first")
            number, payees = self._allot(database)
            titles = ("user", *("name", "iban") * bool(payees), "currency", "amount")
            rows = [
                (each.user, *(each.account or ())[:2], each.currency, f"{each.amount:f}")
                for each in payments_of(database, number)
            ]
            echo_table([titles, *rows], text_columns=len(titles) - 1)
            total = str(totals_of(database, number)) or "nothing"
        say(f"Run {number} would pay {total}. Nothing was recorded or written.")

    def _allot(self, database: sqlite3.Connection) -> tuple[int, Payees | None]:
        """Uncommitted. Returns the run's number."""
        if self.order and self.order.day and self.order.day < _earliest_today():
            raise StreamAuctionError(
                f"the execution date {self.order.day} is past, and a bank would refuse the file. "
                "Give today or a later day, or leave --execution-date out"
            )
        number = len(runs_in(database)) + 1
        self._check_not_restored(database, number)
        with closing(self.open_journal()) as journal:
            differences = read_debts(database, journal, self.namesakes)
        if differences and not self.accept_differences:
            raise StreamAuctionError(
                f"{differences}\nThe journal is an older copy of the one that the store knows. "
                "If you restored it, add --accept-differences."
            )
        if differences:
            warn_in_lines(differences)
        if number == 1:
            say("This store has no run yet, so everything in the journal is taken as unpaid.")
        self._check_minimums(database)
        payees = self.table.payees(users_in(database), warn) if self.table else None
        policy = Policy(self.minimums, payees, self.order is not None, self.until_ms)
        if (left := allot(database, number, policy, warn)).count:
            say(f"Still owed, to {counted(left.count, 'payee')}: {left}.")
        return number, payees

    def _check_minimums(self, database: sqlite3.Connection) -> None:
        """A campaign may have any code for a currency, so only the store can tell a slip."""
        for currency in filter(None, self.minimums):
            met = database.execute("SELECT 1 FROM debts WHERE currency = ?", [currency])
            if currency_decimals(currency) is None and not met.fetchone():
                warn(f"--minimum names the currency {currency}, in which nothing was ever owed")

    def _check_not_restored(self, database: sqlite3.Connection, number: int) -> None:
        if self.accept_differences:
            database.execute("DELETE FROM restored")
        for (backup_ms,) in database.execute("SELECT backup_ms FROM restored"):
            raise StreamAuctionError(
                f"this store was restored from a backup of {_minute(backup_ms)}, and would pay "
                f"again what a run {number} or later has paid. Enter each such payment with `payee "
                "debit`, repeat any later corrections and holds, and add --accept-differences"
            )


def _write_again(
    store: Path, number: int, out: Path, style: str, table: PayeeTable | None, bank: dict[str, Any]
) -> None:
    with PAYOUT_STORE.writing(store, create=False) as database:
        run = run_numbered(database, number)
        if change := _change_asked(database, run, style, table, bank):
            raise StreamAuctionError(
                f"run {number} was made with another {change}, and a run never changes. If the "
                f"bank has not paid it, give --cancel {number}, and then make a new run"
            )
        outcome = Payout(database, out, style, warn).write_again(run)
    say(outcome)


def _change_asked(
    database: sqlite3.Connection,
    run: PayoutRun,
    style: str,
    table: PayeeTable | None,
    bank: dict[str, Any],
) -> str | None:
    """What the options would alter in the run. The same ones as before are welcome."""
    if run.erased_ms or run.cancelled_ms or style not in (run.format, "json", "csv"):
        return None
    if style == "xml" and any(bank.values()):
        require_sepa_extra()
        if part := first_change(start_of_file(database, run), bank):
            return f"--{part.replace('_', '-')}"
    if table:
        payees = table.payees(users_in(database), lambda _: None)
        for payment in payments_of(database, run.number):
            with suppress(UnpayableError):
                iban = payees.account_of(payment.user, in_sepa=False).iban
                if payment.account and not payment.returned and iban != payment.account.iban:
                    return f"IBAN for {payment.user!r}"
    return None


def _make_owed_again(
    store: Path, payment_ids: tuple[str, ...], number: int | None, dry_run: bool
) -> None:
    with PAYOUT_STORE.writing(store, create=False) as database:
        outcomes = [take_back(database, payment_id) for payment_id in payment_ids]
        run = None if number is None else run_numbered(database, number)
        if run:
            outcomes.append(cancel(database, run.number))
        if dry_run:
            outcomes.append("As this is a dry run, nothing was recorded.")
        else:
            database.commit()
            if run and run.draft:
                run.draft.unlink(missing_ok=True)
    for outcome in outcomes:
        say(outcome)


def _list_runs(store: Path, style: str | None) -> None:
    with PAYOUT_STORE.reading(store) as database:
        runs = [
            (
                run,
                totals_of(database, run.number),
                totals_of(database, run.number, only_returned=True),
            )
            for run in runs_in(database)
        ]
    columns = ("run", "made", "file", "payments", "total", "returned")
    if style not in ("json", "csv"):
        lines = [
            (run.number, _minute(run.made_ms), _file_of(run), total.count, total, str(back) or "-")
            for run, total, back in runs
        ]
        return echo_table([columns, *lines], text_columns=3)
    shown = CurrencySums.as_json if style == "json" else str
    rows = [
        {"run": run.number, "made": format_ms(run.made_ms), "file": printable(str(run.file))}
        | {"payments": total.count, "total": shown(total), "returned": shown(back)}
        | {"format": run.format, "state": run.state}
        for run, total, back in runs
    ]
    if style == "json":
        return ledger.write_json(rows, json_output(sys.stdout.buffer))
    return ledger.write_csv(rows, (*columns, "format", "state"), sys.stdout.buffer, mark=False)


def _file_of(run: PayoutRun) -> str:
    return str(run.file) if run.state == "written" else f"{run.file} ({run.state})"


def _format_named(out: Path | None) -> str:
    style = out.suffix[1:].lower() if out else "json"
    if style not in _FORMATS:
        raise click.UsageError("End --out in .json, .csv or .xml, or give --format.")
    return style


def _tidied(
    debtor_iban: str | None,
    debtor_bic: str | None,
    execution_date: datetime | None,
    **others: str | None,
) -> dict[str, Any]:
    return {
        "debtor_iban": compact(debtor_iban or ""),
        "debtor_bic": read_bic(debtor_bic or ""),
        "execution_date": execution_date and execution_date.date(),
        **others,
    }


def _order(table: PayeeTable | None, bank: dict[str, Any]) -> Order:
    require_sepa_extra()
    debtor = BankAccount(bank["debtor_name"] or "", bank["debtor_iban"], bank["debtor_bic"])
    if not (table and debtor.name.strip() and debtor.iban):
        raise click.UsageError("A bank file needs --payees, --debtor-name and --debtor-iban.")
    return Order(debtor, bank["execution_date"], bank["reference"])


def _earliest_today() -> date:
    now = datetime.now(UTC)
    return min(now.date(), now.astimezone().date())


def _minute(time_ms: int) -> str:
    return f"{from_ms(time_ms):%Y-%m-%d %H:%M} UTC"


def warn_in_lines(text: str) -> None:
    click.echo(printable(f"Warning: {text}", keep="\n"), err=True)
