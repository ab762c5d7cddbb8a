"""A run as JSON or as CSV."""

from collections.abc import Iterable
from itertools import chain, islice
from typing import BinaryIO

from pydantic_core import to_json

from streamauction.books import ledger
from streamauction.paying.payout.runs import BankAccount, Payment

_COLUMNS = ("id", "user", "currency", "amount", "wins")
_IDS_AT_ONCE = 1000


def write_json(payments: Iterable[Payment], out: BinaryIO) -> None:
    out.write(b"[")
    for position, payment in enumerate(payments):
        out.write(b",\n" if position else b"\n")
        out.write(to_json(_fields(payment))[:-1] + b',"decisions":[')
        separator = b""
        while some := list(islice(payment.decisions, _IDS_AT_ONCE)):
            out.write(separator + to_json(some)[1:-1])
            separator = b","
        out.write(b"]}")
    out.write(b"\n]\n")


def write_csv(payments: Iterable[Payment], out: BinaryIO) -> None:
    """It counts a payment's decisions, as their ids could overflow a spreadsheet's cell."""
    rows = (_fields(each) | {"wins": sum(1 for _ in each.decisions)} for each in payments)
    first = list(islice(rows, 1))
    columns = _COLUMNS + (BankAccount._fields if first and "iban" in first[0] else ())
    ledger.write_csv(chain(first, rows), columns, out, mark=True)


WRITERS = {"json": write_json, "csv": write_csv}


def _fields(payment: Payment) -> dict[str, object]:
    return {
        "id": payment.id,
        "user": payment.user,
        "currency": payment.currency,
        "amount": f"{payment.amount:f}",
        **(payment.account._asdict() if payment.account else {}),
    }
