"""A run as JSON or as CSV."""

import sqlite3
from itertools import islice
from typing import BinaryIO

from pydantic_core import to_json

from streamauction.books import ledger
from streamauction.paying.payout.runs import BankAccount, Payment, payments_of, totals_of

_COLUMNS = ("id", "user", "currency", "amount", "wins")
_IDS_AT_ONCE = 1000


def write_json(database: sqlite3.Connection, run: int, out: BinaryIO) -> None:
    marks_returns = bool(totals_of(database, run, only_returned=True).count)
    out.write(b"[")
    for position, payment in enumerate(payments_of(database, run)):
        fields = _fields(payment) | ({"returned": payment.returned} if marks_returns else {})
        out.write(b",\n" if position else b"\n")
        out.write(to_json(fields)[:-1] + b',"decisions":[')
        separator = b""
        while some := list(islice(payment.decisions, _IDS_AT_ONCE)):
            out.write(separator + to_json(some)[1:-1])
            separator = b","
        out.write(b'],"corrections":' + to_json(payment.corrections) + b"}")
    out.write(b"\n]\n")


def write_csv(database: sqlite3.Connection, run: int, out: BinaryIO) -> None:
    """It counts a payment's decisions, as their ids could overflow a spreadsheet's cell."""
    has_accounts, has_corrections, has_returns = database.execute(
        "SELECT max(iban NOTNULL), EXISTS (SELECT 1 FROM debts WHERE reason NOTNULL AND "
        "(run = ?1 OR id IN (SELECT id FROM returned WHERE run = ?1))), max(returned) "
        "FROM payments WHERE run = ?1",
        [run],
    ).fetchone()
    columns = _COLUMNS + (BankAccount._fields if has_accounts else ())
    columns += ("corrections",) * has_corrections + ("returned",) * bool(has_returns)
    rows = (
        dict.fromkeys(BankAccount._fields)
        | _fields(each)
        | {"wins": sum(1 for _ in each.decisions), "corrections": len(each.corrections)}
        | {"returned": each.returned}
        for each in payments_of(database, run)
    )
    ledger.write_csv(rows, columns, out, mark=True)


WRITERS = {"json": write_json, "csv": write_csv}
EMPTY_FILES = (b"[\n]\n", f"\ufeff{','.join(_COLUMNS)}\r\n".encode())
"""What they write when nothing is to be paid."""


def _fields(payment: Payment) -> dict[str, object]:
    return {
        "id": payment.id,
        "user": payment.user,
        "currency": payment.currency,
        "amount": f"{payment.amount:f}",
        **(payment.account._asdict() if payment.account else {}),
    }
