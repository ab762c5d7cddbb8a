"""What an operator enters about a payee: credits, debits, holds and erasure.

Each function leaves its work uncommitted, and says what it did.
"""

import sqlite3
from collections.abc import Callable
from decimal import Decimal
from uuid import uuid4

from streamauction.errors import StreamAuctionError
from streamauction.messages.moments import now_ms
from streamauction.messages.money import currency_decimals
from streamauction.paying.payout.payees import look_of, spelling_of
from streamauction.paying.payout.runs import (
    CORRECTION,
    CurrencySums,
    held_payees,
    remainders,
    users_in,
)

_ERASED = "(erased)"


def correct(
    database: sqlite3.Connection,
    user: str,
    amount: Decimal,
    currency: str,
    reason: str,
    key: str | None,
) -> str:
    """A credit or, with an amount below zero, a debit."""
    key = key or str(uuid4())
    amount = _in_minor_units(database, amount, currency)
    query = "SELECT user, amount, currency FROM debts WHERE id = ?"
    if earlier := database.execute(query, [CORRECTION + key]).fetchone():
        entry = earlier[0], Decimal(earlier[1]), earlier[2]
        if entry != (user, amount, currency):
            raise StreamAuctionError(f"the id {key!r} is that of a {_told(*entry)}; give another")
        return f"The {_told(*entry)} was entered before. Nothing changed."
    database.execute(
        "INSERT INTO debts (id, campaign, seq, user, currency, amount, time_ms, reason) "
        "SELECT ?, '', count(*) + 1, ?, ?, ?, ?, ? FROM debts WHERE id GLOB ?",
        [CORRECTION + key, user, currency, f"{amount:f}", now_ms(), reason, f"{CORRECTION}*"],
    )
    return f"Entered a {_told(user, amount, currency)}, with the id {key}."


def hold(database: sqlite3.Connection, user: str, reason: str) -> str:
    if held_payees(database).get(user) == reason:
        return f"{user!r} was held before. Nothing changed."
    database.execute("INSERT INTO holds VALUES (NULL,?,?,?)", [user, now_ms(), reason])
    return f"{user!r} is held: in no run until `payee release`, and still owed."


def release(database: sqlite3.Connection, user: str) -> str:
    if user not in held_payees(database):
        return f"{user!r} is not held. Nothing changed."
    database.execute("INSERT INTO holds VALUES (NULL,?,?,NULL)", [user, now_ms()])
    return f"{user!r} is released, and is paid by the next run."


def erase(database: sqlite3.Connection, user: str, force: bool, warn: Callable[[str], None]) -> str:
    """The caller must commit, and then rebuild the file, whose free pages may hold anything."""
    if doubt := doubt_about(database, user):
        raise StreamAuctionError(doubt)
    if not force and (balance := _balance_of(database, user)).count:
        raise StreamAuctionError(
            f"{user!r} has a balance of {balance}. Settle it first with a run, a debit or a "
            "credit, or add --force"
        )
    with_details = "SELECT run FROM payments WHERE user = ? AND iban NOTNULL"
    query = f"SELECT number FROM runs WHERE draft NOTNULL AND number IN ({with_details})"
    for (run,) in database.execute(query, [user]):
        raise StreamAuctionError(
            f"run {run} was interrupted, and needs these details. Finish it with "
            f"`payout --run {run}`, or drop it with `payout --cancel {run}`"
        )
    query = "SELECT DISTINCT name, iban FROM payments WHERE user = ? AND iban NOTNULL"
    for name, iban in database.execute(query, [user]).fetchall():
        _erase_mentions(database, user, name, iban, warn)
    runs = sorted({run for (run,) in database.execute(with_details, [user])})
    for run in runs:
        database.execute("DELETE FROM contents WHERE run = ?", [run])
        database.execute("UPDATE runs SET erased_ms = ? WHERE number = ?", [now_ms(), run])
    database.execute(
        "UPDATE payments SET name = NULL, iban = NULL, bic = NULL WHERE user = ?", [user]
    )
    for table in ("debts", "holds"):  # A reason is free text, which may well name the person.
        change = f"UPDATE {table} SET reason = ? WHERE user = ? AND reason NOTNULL"
        database.execute(change, [_ERASED, user])
    copies = f", with its copies of run {', '.join(map(str, runs))}" if runs else ""
    return (
        f"Erased the name and bank details of {user!r} from the store{copies}. Your table of "
        "payees, the runs' own files and backups may still hold them."
    )


def doubt_about(database: sqlite3.Connection, user: str, currency: str | None = None) -> str | None:
    """Why this may be a slip of the keyboard. It may also be a payee whom no run has met yet."""
    query = "SELECT DISTINCT currency FROM debts WHERE user = ?"
    if currencies := sorted(each for (each,) in database.execute(query, [user])):
        if currency is None or currency in currencies:
            return None
        return f"{user!r} has had only {', '.join(currencies)} so far, and no {currency}"
    if database.execute("SELECT 1 FROM holds WHERE user = ?", [user]).fetchone():
        return None
    alike = [other for other in users_in(database) if look_of(other) == look_of(user)]
    hint = f', but has one named "{spelling_of(alike[0])}"' if alike else ""
    return f"the store has met no payee named {user!r}{hint}"


def _erase_mentions(
    database: sqlite3.Connection, user: str, name: str, iban: str, warn: Callable[[str], None]
) -> None:
    """In what the store holds about other payees."""
    for table in ("debts", "holds"):
        database.execute(
            f"UPDATE {table} SET reason = ?1 WHERE instr(replace(upper(reason), ' ', ''), ?2) "
            "OR (?3 != ?4 AND instr(lower(reason), lower(?3)))",
            [_ERASED, iban, name, user],
        )
    query = "SELECT DISTINCT user FROM payments WHERE iban = ? AND user != ?"
    for (other,) in database.execute(query, [iban, user]):
        warn(
            f"{other!r} was paid into the same account, which stays until that payee is erased too"
        )


def _balance_of(database: sqlite3.Connection, user: str) -> CurrencySums:
    query = "SELECT currency, amount FROM debts WHERE user = ? AND run ISNULL"
    unpaid = CurrencySums.of(database.execute(query, [user]))
    for (payee, currency), remainder in remainders(database).items():
        if payee == user:
            unpaid.add(currency, remainder)
    return CurrencySums.of((currency, f"{own:f}") for currency, own in unpaid.sums.items() if own)


def _in_minor_units(database: sqlite3.Connection, amount: Decimal, currency: str) -> Decimal:
    """With the currency's digits. More are refused, as 1.000EUR may well mean a thousand."""
    given, usual = -int(amount.as_tuple().exponent), currency_decimals(currency)
    if usual is None:
        return amount
    if given <= usual:
        return amount.quantize(Decimal(1).scaleb(-usual))
    query = "SELECT 1 FROM debts WHERE currency = ? AND amount GLOB ?"
    if not database.execute(query, [currency, f"*.{'?' * given}*"]).fetchone():
        raise StreamAuctionError(
            f"{abs(amount):f} has {given} digits after the point, and {currency} has {usual}"
        )
    return amount


def _told(user: str, amount: Decimal, currency: str) -> str:
    kind = "credit of {} to" if amount > 0 else "debit of {} from"
    return f"{kind.format(f'{abs(amount):f} {currency}')} {user!r}"
