"""Copies the journal's accepted decisions into a payout store, which must agree with it."""

import sqlite3
from collections.abc import Iterable, Iterator
from operator import itemgetter

from pydantic_core import from_json

from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal

Debt = tuple[str, str, int, str, str, str]
_debt_of = itemgetter("id", "campaign", "seq", "user", "currency", "payment")

_EXAMPLES = 5
# A restored journal may give a decision another seq. That is harmless, as the id is the key.
_DIFFERING = """
FROM decisions LEFT JOIN journal USING (id)
WHERE NOT disputed
AND (journal.amount IS NOT decisions.amount OR journal.currency IS NOT decisions.currency)
"""


def accepted_decisions(journal: Journal) -> Iterator[Debt]:
    for campaign in journal.campaigns():
        for event in journal.decisions(campaign):
            if event.payment is not None:
                yield _debt_of(from_json(event.body, cache_strings="keys"))


def take_in(database: sqlite3.Connection, debts: Iterable[Debt], accept_differences: bool) -> str:
    """Returns the differences that were accepted, in words. The store's version of each stands."""
    database.execute("CREATE TEMP TABLE journal (id TEXT, campaign, seq, user, currency, amount)")
    database.executemany("INSERT INTO journal VALUES (?,?,?,?,?,?)", debts)
    differences = _differences(database)
    if differences and not accept_differences:
        raise StreamAuctionError(
            f"{differences}\nThe store belongs to another journal, or the journal was restored "
            "from an older backup. If it was restored, add --accept-differences."
        )
    if differences:
        database.execute(f"UPDATE decisions SET disputed = 1 WHERE id IN (SELECT id {_DIFFERING})")
    database.execute(
        "INSERT OR IGNORE INTO decisions (id, campaign, seq, user, currency, amount) "
        "SELECT * FROM journal ORDER BY id"
    )
    return differences


def _differences(database: sqlite3.Connection) -> str:
    if not database.execute("SELECT 1 FROM decisions").fetchone():
        return ""
    database.execute("CREATE INDEX temp.by_id ON journal (id, amount, currency)")
    (count,) = database.execute(f"SELECT count(*) {_DIFFERING}").fetchone()
    if not count:
        return ""
    examples = database.execute(
        "SELECT decisions.campaign, decisions.user, decisions.amount || ' ' || decisions.currency, "
        f"coalesce(journal.amount || ' ' || journal.currency, 'nothing') {_DIFFERING} LIMIT ?",
        [_EXAMPLES],
    )
    return f"the journal lacks or has changed {count:,} of the store's decisions:" + "".join(
        f"\n  {user!r} in {campaign!r}: {ours} in the store, {theirs} in the journal"
        for campaign, user, ours, theirs in examples
    )
