"""Decisions, and totals by payee, as rows to export."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from decimal import Decimal
from typing import Any, BinaryIO

from pydantic_core import from_json, to_json

from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, Decided, DecisionEvent, Held
from streamauction.books.reading import opening_of, terms_of
from streamauction.journal.store import Journal
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor, from_minor

Row = dict[str, Any]

DECISION_COLUMNS = (
    *("campaign", "seq", "id", "user", "accepted", "payment", "currency", "reason"),
    *("bid", "price", "phase", "rule", "gateway", "time"),
)
PAYEE_COLUMNS = ("user", "currency", "total", "wins")

_USERS_TEXT = frozenset({"campaign", "user", "gateway", "name"})
# A leading apostrophe is also guarded, so that dropping one always gives back the exact name.
_starts_a_formula = re.compile(r"['\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]").match
# A spreadsheet would turn 007 into 7, and round a 16-digit account number: another payee.
_is_a_fragile_number = re.compile(r"0\d+|\d{16,}|\d+(\.\d*)?[eE][+-]?\d+").fullmatch


def decision_rows(journal: Journal, campaigns: Sequence[str]) -> Iterator[Row]:
    for campaign in campaigns:
        decimals = opening_of(journal, campaign).outline.decimals
        awards: dict[BidKey, Awarded] = {}
        for event in journal.events(campaign):
            if isinstance(event, Awarded):
                awards[event.bid.key(campaign)] = event
            if not isinstance(event, DecisionEvent):
                continue
            judged = event if isinstance(event, Decided) else awards.pop(event.bid.key(campaign))
            row = from_json(event.body) | {
                "bid": format_minor(event.bid.amount, decimals),
                "price": None if judged.price is None else format_minor(judged.price, decimals),
                "phase": judged.phase,
                "rule": judged.rule,
                "gateway": event.bid.gateway,
                "time": format_ms(event.time_ms),
            }
            yield {column: row[column] for column in DECISION_COLUMNS}


def payee_rows(journal: Journal, campaigns: Sequence[str]) -> Iterator[Row]:
    """Currencies are never added together."""
    totals: dict[tuple[str, str], Decimal] = {}
    wins = Counter[tuple[str, str]]()
    for campaign in campaigns:
        outline = opening_of(journal, campaign).outline
        for event in journal.decisions(campaign):
            if event.payment is not None:
                payee = event.bid.user, outline.currency
                totals[payee] = totals.get(payee, 0) + from_minor(event.payment, outline.decimals)
                wins[payee] += 1
    for payee, total in sorted(totals.items()):
        yield dict(zip(PAYEE_COLUMNS, (*payee, f"{total:f}", wins[payee]), strict=True))


def arrival_rows(journal: Journal, campaigns: Sequence[str]) -> Iterator[Row]:
    """The arrivals in the order taken, each with those of its tasks that the campaign wanted."""
    for campaign in campaigns:
        terms = terms_of(journal, campaign)
        names, decimals = sorted(terms.tasks), terms.minor_digits
        for entry in journal.events(campaign):
            if isinstance(entry, Held) or (
                isinstance(entry, Decided | Awarded) and not entry.was_held
            ):
                yield {
                    "campaign": campaign,
                    "user": entry.bid.user,
                    "bid": format_minor(entry.bid.amount, decimals),
                    "tasks": [names[task] for task in entry.bid.tasks],
                    "time": format_ms(entry.time_ms),
                }


def write_csv(rows: Iterable[Row], columns: Sequence[str], out: BinaryIO, mark: bool) -> None:
    """With `mark`, the file starts with the byte-order mark by which Excel knows UTF-8."""
    text = io.TextIOWrapper(out, encoding="utf-8-sig" if mark else "utf-8", newline="")
    try:
        writer = csv.writer(text)
        writer.writerow(columns)
        writer.writerows([_cell(column, row[column]) for column in columns] for row in rows)
    finally:
        text.detach()


def write_json(rows: Iterable[Row], out: BinaryIO) -> None:
    out.write(b"[")
    for position, row in enumerate(rows):
        out.write((b",\n" if position else b"\n") + to_json(row))
    out.write(b"\n]\n")


def _cell(column: str, value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if column in _USERS_TEXT and isinstance(value, str):
        if _starts_a_formula(value) or _is_a_fragile_number(value):
            value = f"'{value}"
        # Where the list separator is not a comma, a spreadsheet starts a new cell at these.
        return re.sub(r"([;\t\r\n])(?=[\s\"]*[=+\-@'])", r"\1'", value)
    return value
