"""Who is paid what in a new run, and who stays owed."""

import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Decimal
from hashlib import sha256
from itertools import groupby
from operator import itemgetter
from uuid import UUID

from streamauction.paying.payout.payees import Payees, UnpayableError, look_of, spelling_of
from streamauction.paying.payout.runs import BankAccount, Totals

_CENT = Decimal("0.01")
_SEPA_AMOUNT_MAX = Decimal("999999999.99")


@dataclass(frozen=True)
class Policy:
    minimums: Mapping[str | None, Decimal]
    """By currency. The one under None is for all the others."""
    payees: Payees | None
    sepa: bool

    def payment(self, currency: str, owed: Decimal) -> Decimal | None:
        """None if the balance is carried over."""
        amount = owed
        if self.sepa:
            amount = owed.quantize(_CENT, ROUND_FLOOR)
            if currency != "EUR" or not amount:
                return None
        minimum = self.minimums.get(currency, self.minimums.get(None, 0))
        return amount if amount >= minimum else None

    def account(self, user: str, amount: Decimal) -> BankAccount | None:
        if self.sepa and amount > _SEPA_AMOUNT_MAX:
            raise UnpayableError("that is more than a SEPA transfer can carry")
        return self.payees.account_of(user, self.sepa) if self.payees else None


def allot(
    database: sqlite3.Connection, run: int, policy: Policy, warn: Callable[[str], None]
) -> Totals:
    """Put what can be paid into the run, uncommitted. Returns what stays owed."""
    left, remainders = Totals.of(), _remainders(database)
    first_to_look: dict[str, str] = {}
    owed_rows = database.execute(
        "SELECT user, currency, id, returns, amount FROM decisions WHERE run IS NULL "
        "ORDER BY user, currency, id"
    )
    for (user, currency), rows in groupby(owed_rows, itemgetter(0, 1)):
        earned, fingerprint = _sum_up(rows)
        owed = earned + (remainders.get((user, currency)) or 0)
        if (other := first_to_look.setdefault(look_of(user), user)) != user:
            warn(f'"{spelling_of(other)}" and "{spelling_of(user)}" look alike, but are two payees')
        amount = policy.payment(currency, owed)
        try:
            account = None if amount is None else policy.account(user, amount)
        except UnpayableError as cause:
            warn(f'"{spelling_of(user)}" stays owed {owed:f} {currency}: {cause}')
            amount = None
        if amount is None:
            left.add(currency, owed)
            continue
        # Nothing random: a payment that a lost store makes again is known to be a repeat.
        digest = sha256(fingerprint + f"{amount:f} {currency}".encode()).digest()
        remainder = f"{earned - amount:f}" if earned != amount else None
        payment = run, user, currency, str(UUID(bytes=digest[:16], version=4)), f"{amount:f}"
        database.execute(
            "INSERT INTO payments VALUES (?,?,?,?,?,?,?,?,?,0)",
            (*payment, remainder, *(account or [None] * 3)),
        )
    database.execute(
        "UPDATE decisions SET run = ?1 WHERE run IS NULL AND EXISTS (SELECT 1 FROM payments "
        "WHERE run = ?1 AND user = decisions.user AND currency = decisions.currency)",
        [run],
    )
    return left


def _sum_up(rows: Iterable[tuple[str, str, str, int, str]]) -> tuple[Decimal, bytes]:
    total, fingerprint = Decimal(0), sha256()
    for _user, _currency, decision_id, returns, amount in rows:
        total += Decimal(amount)
        fingerprint.update(f"{decision_id} {returns} ".encode())
    return total, fingerprint.digest()


def _remainders(database: sqlite3.Connection) -> dict[tuple[str, str], Decimal]:
    """The fractions of a cent that earlier bank transfers could not carry."""
    remainders = defaultdict[tuple[str, str], Decimal](Decimal)
    for user, currency, remainder in database.execute(
        "SELECT user, currency, remainder FROM payments WHERE remainder NOTNULL AND NOT returned"
    ):
        remainders[user, currency] += Decimal(remainder)
    return remainders
