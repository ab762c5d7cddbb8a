"""Each payee's account for a period: opening + earned + credited - debited - paid = owed."""

import sqlite3
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import groupby
from operator import itemgetter
from typing import Any

from streamauction.books.ledger import Row
from streamauction.messages.moments import format_ms
from streamauction.paying.payout.runs import held_payees, public_id

_SUMS = ("opening", "earned", "credited", "debited", "paid", "owed")
COLUMNS = ("user", "currency", *_SUMS, "held")
ENTRY_COLUMNS = ("time", "kind", "amount", "id", "campaign", "run", "reason")

_EFFECTS = {
    "decision": ("earned", 1),
    "credit": ("credited", 1),
    "debit": ("debited", -1),
    "payment": ("paid", -1),
}
"""The sum that a kind of entry adds to, and its sign in the balance. Other kinds change nothing."""

# A decision of format 1 whose journal is gone has no time. It counts from its run, or from ever.
_ENTRIES = """
SELECT * FROM (
    SELECT user, currency, coalesce(time_ms, made_ms, 0) AS time_ms,
        iif(reason ISNULL, 'decision', iif(amount GLOB '-*', 'debit', 'credit')),
        ltrim(amount, '-'), id, nullif(campaign, ''), run, reason, seq, 0 AS is_payment
    FROM debts LEFT JOIN runs ON number = run
    UNION ALL
    SELECT user, currency, made_ms,
        CASE WHEN cancelled_ms THEN 'cancelled' WHEN returned THEN 'returned' ELSE 'payment' END,
        amount, id, NULL, run, NULL, run, 1
    FROM payments JOIN runs ON number = run
)
WHERE time_ms <= :until AND (:user ISNULL OR user = :user)
ORDER BY user, currency, time_ms, is_payment, seq
"""


def statement(
    database: sqlite3.Connection, user: str | None, from_ms: int, until_ms: int
) -> Iterator[Row]:
    """A row for each payee and currency. One user's rows also have their `entries`."""
    held, bounds = held_payees(database), {"user": user, "until": until_ms}
    holds = _holds_of(database, user, from_ms, until_ms) if user else []
    for payee, entries in groupby(database.execute(_ENTRIES, bounds), itemgetter(0, 1)):
        sums, listed = _add_up(entries, from_ms, listing=user is not None)
        row = dict(zip(COLUMNS, (*payee, *sums, payee[0] in held), strict=True))
        yield row | {"entries": sorted(listed + holds, key=itemgetter("time"))} if user else row


def as_one_table(rows: Iterable[Row]) -> Iterator[Row]:
    """Each row, and then its entries as rows of their own."""
    for row in rows:
        yield dict.fromkeys(ENTRY_COLUMNS) | row
        for entry in row.get("entries", ()):
            yield dict.fromkeys(COLUMNS) | {key: row[key] for key in COLUMNS[:2]} | entry


def _add_up(
    entries: Iterable[tuple[Any, ...]], from_ms: int, listing: bool
) -> tuple[list[str], list[Row]]:
    sums, listed = dict.fromkeys(_SUMS, Decimal(0)), []
    for _user, _currency, time_ms, kind, amount, stored_id, *details in entries:
        if kind in _EFFECTS:
            name, sign = _EFFECTS[kind]
            sums["owed"] += sign * Decimal(amount)
            if time_ms < from_ms:
                sums["opening"] += sign * Decimal(amount)
            else:
                sums[name] += Decimal(amount)
        if listing and time_ms >= from_ms:
            listed.append(_entry(time_ms, kind, amount, public_id(stored_id), *details[:3]))
    # What is owed has every amount in it, and so the most digits.
    return [f"{total.quantize(sums['owed']):f}" for total in sums.values()], listed


def _holds_of(database: sqlite3.Connection, user: str, from_ms: int, until_ms: int) -> list[Row]:
    query = "SELECT time_ms, reason FROM holds WHERE user = ? AND time_ms BETWEEN ? AND ?"
    return [
        _entry(time_ms, "hold" if reason else "release", None, None, None, None, reason)
        for time_ms, reason in database.execute(query, [user, from_ms, until_ms])
    ]


def _entry(time_ms: int, *fields: object) -> Row:
    return dict(zip(ENTRY_COLUMNS, (format_ms(time_ms), *fields), strict=True))
