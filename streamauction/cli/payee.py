"""`streamauction payee`."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from functools import partial
from pathlib import Path

import click
from click.core import ParameterSource

from streamauction.books import ledger
from streamauction.cli.books import kafka_option, open_journal
from streamauction.cli.connection import Connect, connection_options, data_option
from streamauction.cli.ledger import exported, out_option, style_named_by
from streamauction.cli.output import guard_name
from streamauction.cli.payout import (
    FILE,
    read_debts,
    read_moment,
    read_money,
    until_option,
    warn_in_lines,
)
from streamauction.cli.terminal import confirm, json_output, say, warn, yes_option
from streamauction.errors import StreamAuctionError
from streamauction.journal.schema import FILE_NAME
from streamauction.messages.limits import NAME_CHARACTERS_MAX
from streamauction.paying.payout import corrections, statement
from streamauction.paying.payout.debts import Namesakes
from streamauction.paying.payout.runs import PAYOUT_STORE
from streamauction.printable import printable

_REASON_CHARACTERS_MAX = 1000
_TYPED = ("id", "reason")


def _text(_ctx: object, parameter: click.Parameter, text: str | None) -> str | None:
    most = _REASON_CHARACTERS_MAX if parameter.name == "reason" else NAME_CHARACTERS_MAX
    if text is not None and not (text.strip() and len(text) <= most):
        raise click.BadParameter(f"must not be blank, nor longer than {most:,} characters")
    if text is not None and text.encode(errors="replace").decode() != text:
        raise click.BadParameter("is not UTF-8")
    return text


def _money(_ctx: object, _parameter: object, text: str) -> tuple[Decimal, str]:
    amount, currency = read_money(text) or (None, None)
    if not (amount and currency):
        raise click.BadParameter("give an amount above zero with its currency, such as 6.00EUR")
    return amount, currency


_user_argument = click.argument("user", callback=_text)
_store_option = click.option("--store", type=FILE, required=True, help="The store of `payout`.")
_reason_option = click.option("--reason", required=True, callback=_text, help="For the statement.")


@click.group("payee")
def command() -> None:
    """Correct, hold or show what `payout` owes a payee. No decision and no budget changes.

    A payer on `forward` makes its corrections in its own books.
    """


def _add_correction(name: str, sign: int, summary: str) -> None:
    @command.command(name, help=summary)
    @_user_argument
    @click.argument("money", metavar="AMOUNT", callback=_money)
    @_reason_option
    @click.option(
        "--id", "key", metavar="KEY", callback=_text, help="The same KEY again does nothing."
    )
    @_store_option
    def correct(
        user: str, money: tuple[Decimal, str], reason: str, key: str | None, store: Path
    ) -> None:
        amount, currency = money
        with _entering(store, user, currency) as database:
            outcome = corrections.correct(database, user, sign * amount, currency, reason, key)
        say(outcome)


_add_correction("credit", 1, "Owe USER more, such as 6.00EUR.")
_add_correction("debit", -1, "Owe USER less. A balance below zero is carried, and never paid.")


@command.command()
@_user_argument
@_reason_option
@_store_option
def hold(user: str, reason: str, store: Path) -> None:
    """Keep USER out of every run. What is earned stays owed."""
    with _entering(store, user) as database:
        outcome = corrections.hold(database, user, reason)
    say(outcome)


@command.command()
@_user_argument
@_store_option
def release(user: str, store: Path) -> None:
    """End a hold."""
    with _entering(store, user, create=False) as database:
        outcome = corrections.release(database, user)
    say(outcome)


@command.command()
@_user_argument
@click.option("--force", is_flag=True, help="Even while a balance is carried.")
@yes_option
@_store_option
def erase(user: str, force: bool, yes: bool, store: Path) -> None:
    """Remove USER's name and bank details from the store. The amounts stay."""
    guard_name(store)
    confirm(f"Erase {user!r}? Their runs' files can then not be written again", yes)
    with PAYOUT_STORE.writing(store, create=False) as database:
        outcome = corrections.erase(database, user, force, warn)
        database.commit()
        database.execute("VACUUM")
    say(outcome)


@command.command("statement")
@click.argument("user", required=False, callback=_text)
@click.option(
    "--from",
    "from_ms",
    metavar="DATE",
    callback=partial(read_moment, False),
    help="The first day, in UTC.",
)
@until_option
@click.option(
    "--format",
    "style",
    type=click.Choice(["csv", "json"], case_sensitive=False),
    help="[default: as --out ends, or csv]",
)
@out_option
@_store_option
@data_option
@kafka_option
@connection_options
def show_statement(
    user: str | None,
    from_ms: int,
    until_ms: int,
    style: str | None,
    out: Path | None,
    store: Path,
    data: Path,
    url: str | None,
    connect: Connect,
) -> None:
    """Show what each payee earned, was paid and is owed. For one USER, list the entries too."""
    if from_ms > until_ms:
        raise click.UsageError("--from is later than --until.")
    style = style or style_named_by(out)
    guard_name(store)
    if not store.exists():
        warn(f"there is no store {store}, so nothing counts as paid")
    with PAYOUT_STORE.copy(store) as database:
        if url or _names_a_journal(data) or not store.exists():
            with closing(open_journal(data, url, connect)) as journal:
                if differences := read_debts(database, journal, Namesakes()):
                    warn_in_lines(f"{differences}\nThe store's version is shown.")
        else:
            warn("with no --data or --broker, decisions since the last run are left out")
        if user and (doubt := corrections.doubt_about(database, user)):
            raise StreamAuctionError(doubt)
        rows = statement.statement(database, user, from_ms, until_ms)
        with exported(out) as file:
            if style == "json":
                ledger.write_json(rows, json_output(file))
            else:
                rows = statement.as_one_table(rows)
                columns = statement.COLUMNS + (statement.ENTRY_COLUMNS if user else ())
                shown = map(_for_a_terminal, rows) if file.isatty() else rows
                ledger.write_csv(shown, columns, file, out is not None, _TYPED)


def _for_a_terminal(row: ledger.Row) -> ledger.Row:
    return ledger.for_a_terminal(row) | {name: printable(row[name] or "") for name in _TYPED}


def _names_a_journal(data: Path) -> bool:
    source = click.get_current_context().get_parameter_source("data")
    return source is not ParameterSource.DEFAULT or (data / FILE_NAME).exists()


@contextmanager
def _entering(
    store: Path, user: str, currency: str | None = None, create: bool = True
) -> Iterator[sqlite3.Connection]:
    """A payee may be held before the first run, so this can make the store."""
    guard_name(store)
    is_new = not store.exists()
    with PAYOUT_STORE.writing(store, create) as database:
        doubt = corrections.doubt_about(database, user, currency)
        yield database
        database.commit()
    if is_new:
        warn(f"{store} is a new store. This counts only if `payout` is given the same one")
    elif doubt:
        warn(f"{doubt}. Check the spelling, unless the first decisions came after the last run")
