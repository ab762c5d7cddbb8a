"""The payout store: every accepted decision, and the run and payment that it went into."""

import sqlite3
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple
from uuid import UUID

from streamauction.errors import StreamAuctionError
from streamauction.paying.database import StoreFormat

PAYOUT_STORE = StoreFormat(
    command="payout",
    mark=b"SAPo",
    version=1,
    pragmas=("synchronous = EXTRA", "fullfsync = ON"),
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
)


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
    decisions: Iterator[str]
    """Their ids. They can be read once, and only until the next payment is."""


@dataclass
class Totals:
    """Sums by currency."""

    count: int
    sums: dict[str, Decimal]

    @classmethod
    def of(cls, amounts: Iterable[tuple[str, str]] = ()) -> "Totals":
        totals = cls(0, {})
        for currency, amount in amounts:
            totals.add(currency, Decimal(amount))
        return totals

    def add(self, currency: str, amount: Decimal) -> None:
        self.count += 1
        self.sums[currency] = self.sums.get(currency, 0) + amount

    def __str__(self) -> str:
        return ", ".join(f"{total:f} {currency}" for currency, total in sorted(self.sums.items()))


def payments_of(database: sqlite3.Connection, run: int) -> Iterator[Payment]:
    payments = database.execute(
        "SELECT id, user, currency, amount, name, iban, bic FROM payments WHERE run = ? "
        "ORDER BY user, currency",
        [run],
    )
    decisions = database.execute(
        "SELECT user, currency, id FROM decisions "
        "WHERE run = ?1 OR id IN (SELECT id FROM returned WHERE run = ?1) "
        "ORDER BY user, currency, campaign, seq, id",
        [run],
    )
    for row, (_, own) in zip(payments, groupby(decisions, itemgetter(0, 1)), strict=True):
        payment_id, user, currency, amount, name, iban, bic = row
        account = BankAccount(name, iban, bic) if iban else None
        yield Payment(payment_id, user, currency, Decimal(amount), account, map(itemgetter(2), own))


def totals_of(database: sqlite3.Connection, run: int, only_returned: bool = False) -> Totals:
    query = "SELECT currency, amount FROM payments WHERE run = ? AND returned >= ?"
    return Totals.of(database.execute(query, [run, only_returned]))


def take_back(database: sqlite3.Connection, payment_id: str) -> str:
    """Make a payment's decisions owed again, unless that was done before. Says what it did."""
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
    its_own = "WHERE run = ? AND user = ? AND currency = ?"
    for statement in (
        f"INSERT INTO returned SELECT run, id FROM decisions {its_own}",
        f"UPDATE decisions SET run = NULL, returns = returns + 1 {its_own}",
        f"UPDATE payments SET returned = 1 {its_own}",
    ):
        database.execute(statement, [run, user, currency])
    return f"{what} is owed again."
