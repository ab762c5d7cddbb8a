"""The payout store: every debt, and the run and payment that it went into.

A *debt* is an accepted decision, a credit or a debit. None is ever edited or removed.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple
from uuid import UUID

from streamauction.errors import StreamAuctionError
from streamauction.messages.moments import now_ms
from streamauction.stores import StoreFormat

PAYOUT_STORE = StoreFormat(
    command="payout",
    mark=b"SAPo",
    version=2,
    pragmas=("synchronous = EXTRA", "fullfsync = ON", "secure_delete = ON"),
    lock_wait_s=600,
    tables="""
    CREATE TABLE decisions (
        id TEXT PRIMARY KEY,
        campaign TEXT NOT NULL,
        seq INTEGER NOT NULL,
        user TEXT NOT NULL,
        currency TEXT NOT NULL,
        amount TEXT NOT NULL,
        run INTEGER,  -- NULL while it is owed.
        returns INTEGER NOT NULL DEFAULT 0,
        disputed INTEGER NOT NULL DEFAULT 0  -- The journal differs, and the operator knows.
    ) WITHOUT ROWID;
    CREATE TABLE payments (
        run INTEGER NOT NULL,
        user TEXT NOT NULL,
        currency TEXT NOT NULL,
        id TEXT NOT NULL UNIQUE,
        amount TEXT NOT NULL,
        remainder TEXT,  -- Its decisions' sum less its amount, where that is not zero.
        name TEXT,
        iban TEXT,
        bic TEXT,
        returned INTEGER NOT NULL DEFAULT 0,
        PRIMARY KEY (run, user, currency)
    ) WITHOUT ROWID;
    -- The decisions of returned payments, with the run that they left.
    CREATE TABLE returned (run INTEGER, id TEXT, PRIMARY KEY (run, id)) WITHOUT ROWID;
    CREATE TABLE runs (
        number INTEGER PRIMARY KEY,
        made_ms INTEGER NOT NULL,
        format TEXT NOT NULL,
        sha256 TEXT NOT NULL,
        file BLOB,
        draft BLOB  -- Set until the file is known to have appeared.
    );
    -- Each run's file, so that no later release or table of payees can change it.
    CREATE TABLE contents (run INTEGER, part INTEGER, bytes BLOB NOT NULL, PRIMARY KEY (run, part));
    """,
    migrations=(
        """
        ALTER TABLE decisions RENAME TO debts;
        ALTER TABLE debts ADD time_ms INTEGER;  -- Format 1 lacks it until the journal is read.
        ALTER TABLE debts ADD reason TEXT;  -- Only a correction has one, and it has no campaign.
        ALTER TABLE runs ADD cancelled_ms INTEGER;
        ALTER TABLE runs ADD erased_ms INTEGER;  -- Its contents went with a payee's details.
        CREATE TABLE campaigns (
            campaign TEXT NOT NULL,
            opened_ms INTEGER,  -- Tells it from a namesake in another journal.
            suffix TEXT NOT NULL,  -- Follows its debts' ids, as a namesake's are the same.
            closed INTEGER NOT NULL,
            UNIQUE (campaign, opened_ms)
        );
        INSERT INTO campaigns SELECT DISTINCT campaign, NULL, '', 1 FROM debts;
        -- A payee's last row says whether it is held. A release has no reason.
        CREATE TABLE holds (
            number INTEGER PRIMARY KEY,
            user TEXT NOT NULL,
            time_ms INTEGER NOT NULL,
            reason TEXT
        );
        -- A row while the store is a restored backup that may lack runs.
        CREATE TABLE restored (backup_ms INTEGER NOT NULL);
        """,
    ),
)

CORRECTION = "correction:"
"""Starts the id of a credit or a debit in the store. The operator may choose the rest."""


class BankAccount(NamedTuple):
    name: str
    iban: str
    bic: str | None


class Payment(NamedTuple):
    id: str
    user: str
    currency: str
    amount: Decimal
    account: BankAccount | None
    returned: bool
    corrections: list[str]
    decisions: Iterator[str]
    """Their ids. They can be read once, and only until the next payment is."""


@dataclass
class CurrencySums:
    """Sums by currency."""

    count: int
    sums: dict[str, Decimal]

    @classmethod
    def of(cls, amounts: Iterable[tuple[str, str]] = ()) -> "CurrencySums":
        totals = cls(0, {})
        for currency, amount in amounts:
            totals.add(currency, Decimal(amount))
        return totals

    def add(self, currency: str, amount: Decimal) -> None:
        self.count += 1
        self.sums[currency] = self.sums.get(currency, 0) + amount

    def as_json(self) -> dict[str, str]:
        return {currency: f"{total:f}" for currency, total in sorted(self.sums.items())}

    def __str__(self) -> str:
        return ", ".join(f"{total} {currency}" for currency, total in self.as_json().items())


def public_id(stored: str) -> str:
    """A debt's id as the operator or the journal gave it."""
    if stored.startswith(CORRECTION):
        return stored.removeprefix(CORRECTION)
    return stored.partition("#")[0]


def payments_of(database: sqlite3.Connection, run: int) -> Iterator[Payment]:
    payments = database.execute(
        "SELECT id, user, currency, amount, name, iban, bic, returned FROM payments WHERE run = ? "
        "ORDER BY user, currency",
        [run],
    )
    # Corrections come first, as their campaign is blank.
    debts = database.execute(
        "SELECT user, currency, id FROM debts "
        "WHERE run = ?1 OR id IN (SELECT id FROM returned WHERE run = ?1) "
        "ORDER BY user, currency, campaign, seq, id",
        [run],
    )
    for row, (_, own) in zip(payments, groupby(debts, itemgetter(0, 1)), strict=True):
        payment_id, user, currency, amount, name, iban, bic, returned = row
        account = BankAccount(name, iban, bic) if iban else None
        ids = _by_kind(map(itemgetter(2), own))
        yield Payment(payment_id, user, currency, Decimal(amount), account, bool(returned), *ids)


def _by_kind(ids: Iterator[str]) -> tuple[list[str], Iterator[str]]:
    corrections: list[str] = []
    for stored in ids:
        if not stored.startswith(CORRECTION):
            return corrections, map(public_id, chain([stored], ids))
        corrections.append(public_id(stored))
    return corrections, iter(())


def totals_of(database: sqlite3.Connection, run: int, only_returned: bool = False) -> CurrencySums:
    query = "SELECT currency, amount FROM payments WHERE run = ? AND returned >= ?"
    return CurrencySums.of(database.execute(query, [run, only_returned]))


def remainders(database: sqlite3.Connection) -> dict[tuple[str, str], Decimal]:
    """The fractions of a cent that earlier bank transfers could not carry."""
    sums = defaultdict[tuple[str, str], Decimal](Decimal)
    for user, currency, remainder in database.execute(
        "SELECT user, currency, remainder FROM payments WHERE remainder NOTNULL AND NOT returned"
    ):
        sums[user, currency] += Decimal(remainder)
    return sums


def users_in(database: sqlite3.Connection) -> list[str]:
    return [user for (user,) in database.execute("SELECT DISTINCT user FROM debts")]


def held_payees(database: sqlite3.Connection) -> dict[str, str]:
    """Each with the reason."""
    latest = dict(database.execute("SELECT user, reason FROM holds ORDER BY number"))
    return {user: reason for user, reason in latest.items() if reason is not None}


def take_back(database: sqlite3.Connection, payment_id: str) -> str:
    """Make a payment's debts owed again, unless that was done before. Says what it did."""
    try:
        key = str(UUID(payment_id.strip()))
    except ValueError:
        key = ""
    query = "SELECT run, user, currency, amount, returned FROM payments WHERE id = ?"
    if not (found := database.execute(query, [key]).fetchone()):
        raise StreamAuctionError(f"no run of this store has a payment with the id {payment_id!r}")
    run, user, currency, amount, returned = found
    what = f"{amount} {currency} to {user!r} in run {run}"
    if returned:
        return f"{what} was returned before. Nothing changed."
    _owe_again(database, "run = ? AND user = ? AND currency = ?", run, user, currency)
    return f"{what} is owed again."


def cancel(database: sqlite3.Connection, run: int) -> str:
    """Make a whole run owed again, unless that was done before. Says what it did."""
    change = (
        "UPDATE runs SET cancelled_ms = ?, draft = NULL WHERE number = ? AND cancelled_ms ISNULL"
    )
    if not database.execute(change, [now_ms(), run]).rowcount:
        return f"Run {run} was cancelled before. Nothing changed."
    query = "SELECT currency, amount FROM payments WHERE run = ? AND NOT returned"
    owed = str(CurrencySums.of(database.execute(query, [run]))) or "nothing more"
    _owe_again(database, "run = ?", run)
    return f"Run {run} is cancelled, and {owed} is owed again. Never send its file."


def _owe_again(database: sqlite3.Connection, where: str, *parameters: object) -> None:
    for statement in (
        f"INSERT INTO returned SELECT run, id FROM debts WHERE {where}",
        f"UPDATE debts SET run = NULL, returns = returns + 1 WHERE {where}",
        f"UPDATE payments SET returned = 1 WHERE {where}",
    ):
        database.execute(statement, parameters)
