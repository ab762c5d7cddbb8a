"""Copies a journal's accepted decisions into a payout store, which must agree with it.

A store outlives its journals. It answers for a campaign only to a journal that has that campaign.
"""

import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from operator import itemgetter

from pydantic_core import from_json

from streamauction.auction.events import Closed, Opened
from streamauction.books.reading import opening_of
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.messages.moments import format_ms
from streamauction.messages.replies import Decision

Debt = tuple[str, str, int, str, str, str, int]
_fields_of = itemgetter("seq", "user", "currency", "payment")

_EXAMPLES = 5
_ID_LENGTH = 36
# A restored journal may give a decision another seq. That is harmless, as the id is the key.
_DIFFERING = f"""
FROM debts LEFT JOIN journal USING (id)
WHERE NOT disputed
AND (journal.amount IS NOT debts.amount OR journal.currency IS NOT debts.currency)
AND (debts.campaign, substr(id, {_ID_LENGTH + 1})) IN (SELECT * FROM in_journal)
"""


@dataclass(frozen=True)
class Namesakes:
    """The operator's word on campaigns that the store knows with another opening."""

    same: Collection[str] = ()
    new: Collection[str] = ()


def take_in(
    database: sqlite3.Connection,
    journal: Journal,
    namesakes: Namesakes,
    warn: Callable[[str], None],
    counting: Callable[[Iterable[Debt]], Iterable[Debt]] = iter,
) -> str:
    """Uncommitted. Returns how the journal differs, in words. The store's version stands."""
    suffixes = _recognise_campaigns(database, journal, namesakes, warn)
    database.execute("CREATE TEMP TABLE in_journal (campaign TEXT, suffix TEXT)")
    database.executemany("INSERT INTO in_journal VALUES (?,?)", suffixes.items())
    columns = "campaign, seq, user, currency, amount, time_ms"
    database.execute(f"CREATE TEMP TABLE journal (id TEXT, {columns})")
    debts = counting(_accepted_decisions(journal, suffixes))
    database.executemany("INSERT INTO journal VALUES (?,?,?,?,?,?,?)", debts)
    if differences := _differences(database):
        database.execute(f"UPDATE debts SET disputed = 1 WHERE id IN (SELECT id {_DIFFERING})")
    database.execute(
        f"INSERT INTO debts (id, {columns}) SELECT * FROM journal WHERE true ORDER BY id "
        "ON CONFLICT (id) DO UPDATE SET time_ms = excluded.time_ms WHERE time_ms ISNULL"
    )
    return differences


def take_in_forgotten(
    database: sqlite3.Connection,
    restored: Journal,
    decisions: Iterable[tuple[Decision, int]],
    warn: Callable[[str], None],
) -> None:
    """Uncommitted. They stay owed, whatever the restored journal will decide of the same bids."""
    take_in(database, restored, Namesakes(), warn)
    suffixes = dict(database.execute("SELECT campaign, suffix FROM campaigns ORDER BY rowid"))
    database.executemany(
        "INSERT INTO debts (id, campaign, seq, user, currency, amount, time_ms, disputed) "
        "VALUES (?,?,?,?,?,?,?,1) ON CONFLICT (id) DO UPDATE SET disputed = 1",
        (
            (
                d.id + suffixes.get(d.campaign, ""),
                d.campaign,
                d.seq,
                d.user,
                d.currency,
                f"{d.payment:f}",
                time_ms,
            )
            for d, time_ms in decisions
        ),
    )


def _accepted_decisions(journal: Journal, suffixes: dict[str, str]) -> Iterator[Debt]:
    for campaign, suffix in suffixes.items():
        for event in journal.decisions(campaign):
            if event.payment is not None:
                decision = from_json(event.body, cache_strings="keys")
                seq, user, currency, amount = _fields_of(decision)
                yield decision["id"] + suffix, campaign, seq, user, currency, amount, event.time_ms


def _recognise_campaigns(
    database: sqlite3.Connection,
    journal: Journal,
    namesakes: Namesakes,
    warn: Callable[[str], None],
) -> dict[str, str]:
    """Notes each of the journal's campaigns, and returns the suffix of its ids."""
    query = "SELECT campaign, max(closed) FROM campaigns GROUP BY campaign"
    known, suffixes = dict(database.execute(query)), {}
    for campaign in journal.campaigns():
        opened = opening_of(journal, campaign)
        suffixes[campaign] = _suffix_of(database, opened, namesakes)
        row = (
            campaign,
            opened.time_ms,
            suffixes[campaign],
            bool(journal.milestone(campaign, Closed)),
        )
        database.execute("DELETE FROM campaigns WHERE campaign = ? AND opened_ms = ?", row[:2])
        database.execute("INSERT INTO campaigns VALUES (?,?,?,?)", row)
    if suffixes and known and not known.keys() & suffixes:
        warn("this journal has none of the store's campaigns, so it is taken as their successor")
        for campaign in [name for name, closed in known.items() if not closed][:_EXAMPLES]:
            warn(
                f"{campaign!r} was still open when the store last read it. Run `payout` on its "
                "journal once more before you delete that"
            )
    return suffixes


def _suffix_of(database: sqlite3.Connection, opened: Opened, namesakes: Namesakes) -> str:
    campaign = opened.campaign
    query = "SELECT opened_ms, suffix FROM campaigns WHERE campaign = ? ORDER BY rowid"
    known: dict[int | None, str] = dict(database.execute(query, [campaign]))
    if opened.time_ms in known:
        return known[opened.time_ms]
    if list(known) == [None] and not _was_paid_before(database, opened):
        return known[None]
    if not known or campaign in namesakes.new:
        return f"#{len(known)}" if known else ""
    if campaign in namesakes.same:
        return [*known.values()][-1]
    raise StreamAuctionError(
        f"the store knows a campaign named {campaign!r} from another journal: this one opened at "
        f"{format_ms(opened.time_ms)}. Their decisions share ids, so tell `payout` once what it is."
        "\n  --new-campaign NAME   The name was used again. All its decisions are unpaid."
        "\n  --same-campaign NAME  It was opened again after a restore. No id is paid twice."
    )


def _was_paid_before(database: sqlite3.Connection, opened: Opened) -> bool:
    """Format 1 noted no openings, but no campaign was paid before it opened."""
    query = "SELECT 1 FROM debts JOIN runs ON number = run WHERE campaign = ? AND made_ms < ?"
    return bool(database.execute(query, [opened.campaign, opened.time_ms]).fetchone())


def _differences(database: sqlite3.Connection) -> str:
    if not database.execute("SELECT 1 FROM debts").fetchone():
        return ""
    database.execute("CREATE INDEX temp.by_id ON journal (id, amount, currency)")
    (count,) = database.execute(f"SELECT count(*) {_DIFFERING}").fetchone()
    if not count:
        return ""
    examples = database.execute(
        "SELECT debts.campaign, debts.user, debts.amount || ' ' || debts.currency, "
        f"coalesce(journal.amount || ' ' || journal.currency, 'nothing') {_DIFFERING} LIMIT ?",
        [_EXAMPLES],
    )
    return f"the journal lacks or has changed {count:,} of the store's decisions:" + "".join(
        f"\n  {user!r} in {campaign!r}: {ours} in the store, {theirs} in the journal"
        for campaign, user, ours, theirs in examples
    )
