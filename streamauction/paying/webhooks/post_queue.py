"""The store of `forward`: the decisions that wait for a 2xx, and those that have had one."""

import sqlite3
import time
from typing import NamedTuple

from streamauction.messages.replies import Decision
from streamauction.stores import StoreFormat

FORWARD_STORE = StoreFormat(
    command="forward",
    mark=b"SAFw",
    version=2,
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
    migrations=(
        """
        -- What was paid in another way. Each such id joins `accepted` as it is heard, because a
        -- restored journal gives the same seq to a decision that nobody has paid.
        CREATE TABLE skips (
            campaign TEXT PRIMARY KEY,
            last_seq INTEGER NOT NULL,
            noted_seq INTEGER NOT NULL DEFAULT 0,  -- The ids up to here were looked for.
            gone_seq INTEGER NOT NULL DEFAULT 0  -- Those up to here were no longer to be had.
        ) WITHOUT ROWID;
        INSERT INTO skips SELECT campaign, heard_seq, 0, 0 FROM campaigns
        WHERE heard_id ISNULL AND heard_seq;
        """,
    ),
)


class Post(NamedTuple):
    number: int
    id: str
    body: bytes


class Skip(NamedTuple):
    last_seq: int
    noted_seq: int
    gone_seq: int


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
        rows = database.execute("SELECT * FROM skips")
        self.skips = {campaign: Skip(*skip) for campaign, *skip in rows}

    def commit(self) -> None:
        self._database.commit()

    def heard(self) -> dict[str, tuple[int, str]]:
        """The last seq of each campaign, with that decision's id if it is known."""
        query = "SELECT campaign, heard_seq, coalesce(heard_id, '') FROM campaigns"
        return {
            campaign: (seq, last_id) for campaign, seq, last_id in self._database.execute(query)
        }

    def go_back(self, campaign: str, seq: int) -> None:
        """What follows is heard again. What was posted or skipped stays so."""
        change = "UPDATE campaigns SET heard_seq = ?, heard_id = NULL WHERE campaign = ?"
        self._database.execute(change, [seq, campaign])

    def skip(self, campaign: str, last_seq: int) -> None:
        earlier = self.skips.get(campaign, Skip(0, 0, 0))
        self._keep(campaign, earlier._replace(last_seq=max(last_seq, earlier.last_seq)))

    def hear(self, decision: Decision) -> str | None:
        """Queue it if it is accepted, new and not skipped, uncommitted.

        Returns the payment that was heard for its id before.
        """
        payment = payment_of(decision)
        self._database.execute(
            "INSERT INTO campaigns VALUES (?1, ?2, ?3, ?4, 0, NULL) ON CONFLICT (campaign) "
            "DO UPDATE SET heard_seq = ?2, heard_id = ?3, heard_payment = ?4",
            [decision.campaign, decision.seq, decision.id, payment],
        )
        is_skipped = self._note_if_skipped(decision)
        query = "SELECT payment FROM accepted WHERE id = ?"
        if earlier := self._database.execute(query, [decision.id]).fetchone():
            return str(earlier[0])
        if payment is not None:
            self._database.execute("INSERT INTO accepted VALUES (?, ?)", [decision.id, payment])
            if not is_skipped:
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

    def _note_if_skipped(self, decision: Decision) -> bool:
        skip, seq = self.skips.get(decision.campaign), decision.seq
        if skip is None or not skip.noted_seq < seq <= skip.last_seq:
            return skip is not None and seq <= skip.gone_seq
        gone_seq = seq - 1 if seq > skip.noted_seq + 1 else skip.gone_seq
        self._keep(decision.campaign, Skip(skip.last_seq, seq, gone_seq))
        return True

    def _keep(self, campaign: str, skip: Skip) -> None:
        self.skips[campaign] = skip
        self._database.execute("REPLACE INTO skips VALUES (?,?,?,?)", [campaign, *skip])


def payment_of(decision: Decision) -> str | None:
    return f"{decision.payment:f} {decision.currency}" if decision.accepted else None
