"""Decisions, awards and their totals, as rows to export."""

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, BinaryIO

from pydantic_core import from_json, to_json

from streamauction.auction.events import Awarded, DecisionEvent
from streamauction.books.reading import opening_of, outcomes
from streamauction.journal.store import Journal
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor, from_minor
from streamauction.printable import shown_name

Row = dict[str, Any]

DECISION_COLUMNS = (
    *("campaign", "seq", "id", "user", "accepted", "payment", "currency", "reason"),
    *("bid", "price", "phase", "rule", "gateway", "time"),
)
PAYEE_COLUMNS = ("user", "currency", "total", "wins")
_MONEY = ("reserved", "paid", "lapsed")
AWARD_COLUMNS = (
    *("campaign", "id", "user", "offer", "state", *_MONEY, "currency"),
    *("gateway", "time", "deliver_by", "ended"),
)
WINNER_COLUMNS = ("user", "currency", "awards", *_MONEY)

_USERS_TEXT = frozenset({"campaign", "user", "offer", "gateway", "name"})
# A leading apostrophe is also guarded, so that dropping one always gives back the exact name.
_starts_a_formula = re.compile(r"['\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]").match
# A spreadsheet would turn 007 into 7, and round a 16-digit account number: another payee.
_is_a_fragile_number = re.compile(r"0\d+|\d{16,}|\d+(\.\d*)?[eE][+-]?\d+").fullmatch


def decision_columns(journal: Journal, campaigns: Sequence[str]) -> tuple[str, ...]:
    """Only a campaign with offers or awards brings the columns for them."""
    terms = (opening_of(journal, campaign).settings for campaign in campaigns)
    has_more = any(settings.users_return or settings.deliver_within_ms for settings in terms)
    return (*DECISION_COLUMNS, "offer", "awarded", "lapsed") if has_more else DECISION_COLUMNS


def decision_rows(journal: Journal, campaigns: Sequence[str]) -> Iterator[Row]:
    columns = decision_columns(journal, campaigns)
    for campaign in campaigns:
        decimals = opening_of(journal, campaign).settings.decimals
        for judged, decision in outcomes(journal, campaign):
            if decision is None:
                continue
            row = from_json(decision.body) | {
                "bid": format_minor(judged.bid.amount, decimals),
                "price": None if judged.price is None else format_minor(judged.price, decimals),
                "phase": judged.phase,
                "rule": judged.rule,
                "gateway": judged.bid.gateway,
                "time": format_ms(decision.time_ms),
            }
            if isinstance(judged, Awarded):
                row["awarded"] = format_minor(judged.reserved, decimals)
                row["lapsed"] = format_minor(_money_of(judged, decision)["lapsed"], decimals)
            yield {column: row.get(column) for column in columns}


def payee_rows(journal: Journal, campaigns: Sequence[str]) -> Iterator[Row]:
    """What is owed. Currencies are never added together."""
    totals: dict[tuple[str, str], Decimal] = {}
    wins = Counter[tuple[str, str]]()
    for campaign in campaigns:
        settings = opening_of(journal, campaign).settings
        for event in journal.decisions(campaign):
            if event.payment is not None:
                payee = event.bid.user, settings.currency
                totals[payee] = totals.get(payee, 0) + from_minor(event.payment, settings.decimals)
                wins[payee] += 1
    for payee, total in sorted(totals.items()):
        yield dict(zip(PAYEE_COLUMNS, (*payee, f"{total:f}", wins[payee]), strict=True))


def award_rows(journal: Journal, campaigns: Sequence[str]) -> Iterator[Row]:
    """Each campaign's awards in the order in which they ended, and then its open ones."""
    for campaign in campaigns:
        decimals = opening_of(journal, campaign).settings.decimals
        for award, end in outcomes(journal, campaign):
            if not isinstance(award, Awarded):
                continue
            row = from_json(award.body) | {
                "state": from_json(end.body)["reason"] if end else "open",
                "gateway": award.bid.gateway,
                "time": format_ms(award.time_ms),
                "deliver_by": format_ms(award.deliver_by_ms),
                "ended": format_ms(end.time_ms) if end else None,
            }
            row |= {name: format_minor(v, decimals) for name, v in _money_of(award, end).items()}
            yield {column: row.get(column) for column in AWARD_COLUMNS}


def winner_rows(journal: Journal, campaigns: Sequence[str]) -> Iterator[Row]:
    """The awards, added up by user and currency."""
    sums = defaultdict[tuple[str, str], dict[str, Any]](lambda: defaultdict(int))
    for row in award_rows(journal, campaigns):
        own = sums[row["user"], row["currency"]]
        own["awards"] += 1
        for name in _MONEY:
            own[name] += Decimal(row[name])
    for winner, own in sorted(sums.items()):
        cells = (*winner, own["awards"], *(f"{own[name]:f}" for name in _MONEY))
        yield dict(zip(WINNER_COLUMNS, cells, strict=True))


def _money_of(award: Awarded, end: DecisionEvent | None) -> dict[str, int]:
    """The three add up to the award."""
    paid, reserved = (end.payment or 0, 0) if end else (0, award.reserved)
    return {"reserved": reserved, "paid": paid, "lapsed": award.reserved - reserved - paid}


def write_csv(
    rows: Iterable[Row],
    columns: Sequence[str],
    out: BinaryIO,
    mark: bool,
    typed: Iterable[str] = (),
) -> None:
    """With `mark`, the file starts with the byte-order mark by which Excel knows UTF-8.

    `typed` names further columns that hold people's own text.
    """
    guarded = _USERS_TEXT.union(typed)
    text = io.TextIOWrapper(out, encoding="utf-8-sig" if mark else "utf-8", newline="")
    try:
        writer = csv.writer(text)
        writer.writerow(columns)
        writer.writerows([_cell(row[name], name in guarded) for name in columns] for row in rows)
    finally:
        text.detach()


def write_json(rows: Iterable[Row], write: Callable[[bytes], object]) -> None:
    write(b"[")
    for position, row in enumerate(rows):
        write((b",\n" if position else b"\n") + to_json(row))
    write(b"\n]\n")


def for_a_terminal(row: Row) -> Row:
    return row | {name: shown_name(row[name]) for name in _USERS_TEXT if row.get(name)}


def _cell(value: object, is_guarded: bool) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if is_guarded and isinstance(value, str):
        if _starts_a_formula(value) or _is_a_fragile_number(value):
            value = f"'{value}"
        # Where the list separator is not a comma, a spreadsheet starts a new cell at these.
        return re.sub(r"([;\t\r\n])(?=[\s\"]*[=+\-@'])", r"\1'", value)
    return value
