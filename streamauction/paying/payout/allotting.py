"""Who is paid what in a new run, and who stays owed."""

import sqlite3
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from decimal import ROUND_FLOOR, Decimal
from hashlib import sha256
from itertools import groupby
from operator import itemgetter
from uuid import UUID

from streamauction.paying.payout.accounts import UnpayableError
from streamauction.paying.payout.payees import Payees, look_of, spelling_of
from streamauction.paying.payout.runs import BankAccount, CurrencySums, held_payees, remainders

_CENT = Decimal("0.01")
_SEPA_AMOUNT_MAX = Decimal("999999999.99")
_DUE = "run ISNULL AND (reason NOTNULL OR coalesce(time_ms, 0) <= :until)"


@dataclass(frozen=True)
class Policy:
    minimums: Mapping[str | None, Decimal]
    """By currency. The one under None is for all the others."""
    payees: Payees | None
    sepa: bool
    until_ms: int
    """Later decisions wait for another run. Corrections never do, so that a debit counts."""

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
) -> CurrencySums:
    """Put what can be paid into the run, uncommitted. Returns what stays owed of what is due."""
    left, fractions, held = CurrencySums.of(), remainders(database), held_payees(database)
    first_to_look: dict[str, str] = {}
    limits = {"run": run, "until": policy.until_ms}
    owed_rows = database.execute(
        f"SELECT user, currency, id, returns, amount FROM debts WHERE {_DUE} "
        "ORDER BY user, currency, id",
        limits,
    )
    for (user, currency), rows in groupby(owed_rows, itemgetter(0, 1)):
        earned, fingerprint = _sum_up(rows)
        owed = earned + (fractions.get((user, currency)) or 0)
        if (other := first_to_look.setdefault(look_of(user), user)) != user:
            warn(f'"{spelling_of(other)}" and "{spelling_of(user)}" look alike, but are two payees')
        if owed < 0:
            warn(f'"{spelling_of(user)}" has a balance of {owed:f} {currency}, which is carried')
            continue
        amount = policy.payment(currency, owed)
        try:
            if user in held:
                raise UnpayableError(f"the payee is held ({held[user]})")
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
        f"UPDATE debts SET run = :run WHERE {_DUE} AND EXISTS (SELECT 1 FROM payments "
        "WHERE run = :run AND user = debts.user AND currency = debts.currency)",
        limits,
    )
    return left


def _sum_up(rows: Iterable[tuple[str, str, str, int, str]]) -> tuple[Decimal, bytes]:
    total, fingerprint = Decimal(0), sha256()
    for _user, _currency, debt_id, returns, amount in rows:
        total += Decimal(amount)
        fingerprint.update(f"{debt_id} {returns} ".encode())
    return total, fingerprint.digest()
