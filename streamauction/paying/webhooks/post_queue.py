"""The store of `forward`: the decisions that wait for a 2xx, and those that have had one."""

import sqlite3
import time
from collections.abc import Mapping
from typing import NamedTuple

from streamauction.messages.replies import Decision
from streamauction.paying.database import StoreFormat

FORWARD_STORE = StoreFormat(
    command="forward",
    mark=b"SAFw",
    version=1,
    # A power cut may undo the last commits. That repeats some posts, and loses none.
    pragmas=("journal_mode = WAL", "synchronous = NORMAL"),
    lock_wait_s=2,
    tables="""
    CREATE TABLE campaigns (
        campaign TEXT PRIMARY KEY,
        heard_seq INTEGER NOT NULL,
        heard_id TEXT,  -- With heard_payment, that decision: a restored journal has another.
        heard_payment TEXT,
        posted INTEGER NOT NULL DEFAULT 0,
        failure TEXT
    ) WITHOUT ROWID;
    CREATE TABLE waiting (
        number INTEGER PRIMARY KEY,
        campaign TEXT NOT NULL,
        id TEXT NOT NULL,
        heard_s REAL NOT NULL,
        body BLOB NOT NULL
    );
    CREATE INDEX in_order ON waiting (campaign, number);
    -- Every decision that ever waited. A receiver may forget an id, and this does not.
    CREATE TABLE accepted (id TEXT PRIMARY KEY, payment TEXT NOT NULL) WITHOUT ROWID;
    """,
)


class Post(NamedTuple):
    number: int
    id: str
    body: bytes


class Lag(NamedTuple):
    campaign: str
    heard_seq: int
    posted: int
    waiting: int
    oldest_s: int
    """How long the first in the queue has waited."""
    failure: str | None


class PostQueue:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def commit(self) -> None:
        self._database.commit()

    def heard(self, with_decision: bool = False) -> dict[str, int]:
        """The last seq of each campaign, or of those for which that decision is known too."""
        query = "SELECT campaign, heard_seq FROM campaigns WHERE heard_id NOTNULL OR NOT ?"
        return dict(self._database.execute(query, [with_decision]))

    def was_heard_last(self, decision: Decision) -> bool:
        query = "SELECT heard_id, heard_payment FROM campaigns WHERE campaign = ?"
        last: object = self._database.execute(query, [decision.campaign]).fetchone()
        return last == (decision.id, payment_of(decision))

    def read_on_from(self, positions: Mapping[str, int]) -> None:
        for campaign, seq in positions.items():
            self._note_heard(campaign, seq, None, None)
        self.commit()

    def hear(self, decision: Decision) -> str | None:
        """Queue it if it is accepted and new, uncommitted. Returns the payment queued before."""
        payment = payment_of(decision)
        self._note_heard(decision.campaign, decision.seq, decision.id, payment)
        query = "SELECT payment FROM accepted WHERE id = ?"
        if earlier := self._database.execute(query, [decision.id]).fetchone():
            return str(earlier[0])
        if payment is not None:
            self._database.execute("INSERT INTO accepted VALUES (?, ?)", [decision.id, payment])
            row = decision.campaign, decision.id, time.time(), decision.encode()
            self._database.execute("INSERT INTO waiting VALUES (NULL,?,?,?,?)", row)
        return None

    def first(self, campaign: str) -> Post | None:
        query = "SELECT number, id, body FROM waiting WHERE campaign = ? ORDER BY number LIMIT 1"
        row = self._database.execute(query, [campaign]).fetchone()
        return Post(*row) if row else None

    def note_taken(self, campaign: str, post: Post) -> None:
        self._database.execute("DELETE FROM waiting WHERE number = ?", [post.number])
        self._database.execute(
            "UPDATE campaigns SET posted = posted + 1, failure = NULL WHERE campaign = ?",
            [campaign],
        )
        self.commit()

    def note_failure(self, campaign: str, cause: str) -> None:
        query = "UPDATE campaigns SET failure = ? WHERE campaign = ?"
        self._database.execute(query, [cause, campaign])
        self.commit()

    def lags(self) -> list[Lag]:
        rows = self._database.execute(
            "SELECT campaign, heard_seq, posted, count(number), "
            "CAST(coalesce(max(? - heard_s), 0) AS INTEGER), failure "
            "FROM campaigns LEFT JOIN waiting USING (campaign) GROUP BY campaign",
            [time.time()],
        )
        return list(map(Lag._make, rows))

    def _note_heard(self, *row: object) -> None:
        self._database.execute(
            "INSERT INTO campaigns VALUES (?1, ?2, ?3, ?4, 0, NULL) ON CONFLICT (campaign) "
            "DO UPDATE SET heard_seq = ?2, heard_id = ?3, heard_payment = ?4",
            row,
        )


def payment_of(decision: Decision) -> str | None:
    return f"{decision.payment:f} {decision.currency}" if decision.accepted else None
