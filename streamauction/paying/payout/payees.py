"""The table that gives each payee's bank account. Where a guess would move money, it asks."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import ROUND_DOWN, Context, Decimal
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from streamauction.files.sheet import (
    HEADER_ROWS_MAX,
    Row,
    Sheet,
    decoded_text,
    has_no_value,
    trimmed_text,
    words_of,
)
from streamauction.files.source import FileError, quoted, read_chunks
from streamauction.files.table import Table
from streamauction.paying.payout.account_columns import (
    ACCOUNT_TITLES,
    NUMBER,
    holder_in,
    other_ibans,
    title_in,
)
from streamauction.paying.payout.accounts import (
    Address,
    UnpayableError,
    check_account,
    compact,
    fits,
    is_outside_eea,
    read_bic,
    require_sepa_extra,
)
from streamauction.paying.payout.runs import BankAccount

_ROW_BYTES_MAX = 1 << 16
_PEOPLE = (
    "participant|rider|cyclist|driver|member|person|volunteer|payee|teilnehmer|teilnehmerin|"
    "mitglied|deelnemer|participante|partecipante|utilisateur|usuario|utilizador|utente|gebruiker"
)
_TITLES = {
    "user": f"(users?|benutzer|nutzer)({NUMBER}|name|kennung)?|nomdutilisateur|gebruikersnaam|"
    "nom(br)?e(de)?(usuario|utente|utilizador)",
    "perhaps user": f"({_PEOPLE}){NUMBER}?|id({_PEOPLE})?|pseudonym|login|kennung|identifiant",
    **ACCOUNT_TITLES,
    "aside": "e?mail(address|adresse)?|(tele)?(phone|fon)(number|nummer)?|notes?|comments?|"
    "(start|completion)?(date|time|timestamp)",
}
# The apostrophe with which our own CSV files keep a name such as 007 from being a number.
_spreadsheet_guard = re.compile(r"^'(?=[\W\d])")
_reads_as_an_escape = re.compile(r"\\(u[0-9a-f]{4}|U[0-9a-f]{8})").search
_is_a_number = re.compile(r"[0-9]{1,40}([.,][0-9]{1,20})?(E\+?[0-9]{1,2})?", re.I).fullmatch
_SPREADSHEET_DIGITS = 15

Named = Mapping[str, Sequence[str]]
"""The titles that the operator gave for `user`, `name`, `iban` and `bic`."""


class _Line(NamedTuple):
    number: int
    account: BankAccount
    """Its name may be empty."""
    address: Address


class PayeeTable:
    """A table as it was read. Which column gives the user may depend on who the users are."""

    def __init__(self, path: Path, named: Named) -> None:
        require_sepa_extra()
        self._path, self._named = path, named
        sheet = Sheet(read_chunks(path), _ROW_BYTES_MAX)
        separator, self._header, self._found = self._find_header(sheet)
        width = max(place for place, title in enumerate(self._header.cells, 1) if title)
        # Files that were joined repeat their header.
        self._rows = [
            row
            for row in sheet.rows(separator)
            if row.line > self._header.line and row.cells != self._header.cells
        ]
        self._check_shapes(Table(separator, {}, width, [], iter(())))
        self._places = {field: self._only(field) for field in ("holder", "bic", *Address._fields)}
        self._places["iban"] = self._iban_column()
        self._name_places = self._name_columns()
        self._lines = list(map(self._line_of, self._rows))

    def payees(self, users: Collection[str], warn: Callable[[str], None]) -> "Payees":
        """`users` are all whom the store has met."""
        spellings = set(map(spelling_of, users))
        lines = defaultdict(list)
        for user, line in zip(self._users(self._user_column(spellings)), self._lines, strict=True):
            lines[user].append(line)
        return Payees(dict(lines), spellings, warn)

    def _find_header(self, sheet: Sheet) -> tuple[str, Row, dict[str, list[int]]]:
        """The first row that names enough columns. Rows above it are the table's title."""
        fullest = Row(1, []), list[str]()
        for separator, sample in sheet.samples():
            for header in sample[: HEADER_ROWS_MAX * (separator != " ")]:
                found = self._fields_in(header)
                lacking = [field for field, titles in self._named.items() if titles]
                lacking = [
                    field for field in lacking if len(found[field]) < len(self._named[field])
                ]
                lacking += ["user"] * (not found["user"] and not found["perhaps user"])
                lacking += ["iban"] * (not found["iban"] and not found["account"])
                if not lacking:
                    return separator, header, found
                if len(header.cells) > len(fullest[0].cells):
                    fullest = header, lacking
        header, lacking = fullest
        cause = "needs columns named user and iban"
        if lacking:
            titles = ", ".join(quoted(title) for title in header.cells[:20] if title)
            cause += f". Name its own with --{lacking[0]}-column; it has {titles}"
        raise FileError(self._path, cause)

    def _fields_in(self, header: Row) -> dict[str, list[int]]:
        titles = list(map(title_in, header.cells))
        found = {
            field: [place for place, title in enumerate(titles) if re.fullmatch(pattern, title)]
            for field, pattern in _TITLES.items()
        }
        for field, given in self._named.items():
            if given:
                found[field] = [place for each in given for place in _places_of(each, header)]
        taken = {place for field, given in self._named.items() if given for place in found[field]}
        for field in ("holder", "of the holder"):
            found[field] = [place for place in found[field] if place not in taken]
        if self._named.get("name"):
            found["holder"] = []
        return found

    def _only(self, field: str) -> int | None:
        """Columns that say the same are as one. An address moves no money, so the first serves."""
        first = next(iter(self._found[field]), None)
        for other in self._found[field][1:]:
            differs = any(row.cell(first) != row.cell(other) for row in self._rows)
            if differs and field not in Address._fields:
                option = field if field in ("bic", "iban") else "name"
                raise self._ask("iban" if field == "account" else option, first, other)
        return first

    def _iban_column(self) -> int | None:
        chosen = self._only("iban" if self._found["iban"] else "account")
        for row in () if self._named.get("iban") else self._rows:
            for place in other_ibans(row.cells, compact(row.cell(chosen))):
                if place not in self._found["user"] + self._found["perhaps user"]:
                    raise self._ask("iban", chosen, place)
        return chosen

    def _name_columns(self) -> Sequence[int | None]:
        """Beside a first name, a "name" is the last one. Beside a last name, it is the first."""
        if self._named.get("name"):
            return self._found["name"]
        if not self._found["holder"] and (unclear := self._found["of the holder"]):
            titles = " or ".join(quoted(self._header.cell(place)) for place in unclear)
            cause = f"does {titles} give the name for the bank? Say which do with --name-column"
            raise FileError(self._path, cause, self._header.line)
        first, name, last = map(self._only, ("first name", "name", "last name"))
        return [first, name, last]

    def _check_shapes(self, table: Table) -> None:
        for row in self._rows:
            with self._reading(row):
                if row.too_long:
                    raise ValueError(f"is over the limit of {_ROW_BYTES_MAX:,} bytes")
                table.check_shape(row)
                if self._is_another_header(row):
                    raise ValueError("starts a table with other columns; join the two under one")

    def _is_another_header(self, row: Row) -> bool:
        if "iban" not in map(str.casefold, row.cells):
            return False
        found = self._fields_in(row)
        return bool(found["user"] or found["perhaps user"]) and found != self._found

    def _line_of(self, row: Row) -> _Line:
        def text(place: int | None) -> str:
            cell = decoded_text(row.cell(place))
            return "" if has_no_value(cell) else " ".join(cell.split())

        with self._reading(row):
            cells = {field: text(place) for field, place in self._places.items()}
            name = holder_in(cells["holder"]) or _joined(
                [text(place) for place in self._name_places]
            )
        account = BankAccount(name, compact(cells["iban"]), read_bic(cells["bic"]))
        return _Line(row.line, account, Address(*(cells[field] for field in Address._fields)))

    def _user_column(self, users: set[str]) -> int:
        """A column that is called just "user", or that was named, is believed."""
        plain, perhaps = self._found["user"], self._found["perhaps user"]
        titles = {place: self._header.cell(place) for place in plain}
        exact = [
            at for at, title in titles.items() if title_in(title) == "user" and title[-1] != "#"
        ]
        believed = plain if self._named.get("user") else exact
        titled = believed or plain or perhaps
        chosen = next((at for at in titled if not users.isdisjoint(self._cells(at))), titled[0])
        people = [place for place in plain + perhaps if not self._is_bare_id(place)]
        others = set(self._places.values()) - {self._places["holder"]}
        columns = [place for place in range(len(self._header.cells)) if place not in others]
        for rival in believed or (people if plain else columns):
            pairs = zip(self._cells(chosen), self._cells(rival), strict=True)
            if any(ours != theirs and theirs in users for ours, theirs in pairs):
                raise self._ask("user", chosen, rival)
        if not believed:
            known = {chosen, self._places["holder"], *self._name_places, *self._found["aside"]}
            self._doubt_numbers(chosen, people, [at for at in columns if at not in known])
        return chosen

    def _doubt_numbers(self, chosen: int, people: list[int], unknown: list[int]) -> None:
        """Numbers may be the rows' own, and the real users may be people who have won nothing."""
        rows = [row for row in self._rows if row.cell(self._places["iban"]) and row.cell(chosen)]
        numbers = [row.cell(chosen) for row in rows]
        if not numbers or not all(cell.isdecimal() and len(cell) < 10 for cell in numbers):
            return
        # A list that was sorted, or that has lost some rows, is still numbered by its rows.
        counts_rows = max(map(int, numbers)) <= 3 * len(self._rows)
        for rival in unknown:
            cells = [cell for row in rows if (cell := row.cell(rival)) and cell != row.cell(chosen)]
            if rival in people:
                may_be_users = not all(" " in cell for cell in cells)
            else:
                are_ids = bool(cells) and (counts_rows or all(map(str.isdecimal, cells)))
                may_be_users = are_ids and self._is_bare_id(chosen)
            if may_be_users:
                raise self._ask("user", chosen, rival)

    def _is_bare_id(self, place: int) -> bool:
        return title_in(self._header.cell(place)) in ("id", "kennung", "identifiant")

    def _cells(self, place: int) -> Iterator[str]:
        return (_spreadsheet_guard.sub("", row.cell(place)) for row in self._rows)

    def _users(self, place: int) -> Iterator[str]:
        for row, user in zip(self._rows, self._cells(place), strict=True):
            with self._reading(row):
                yield decoded_text(user)

    @contextmanager
    def _reading(self, row: Row) -> Iterator[None]:
        try:
            yield
        except ValueError as error:
            raise FileError(self._path, str(error), row.line) from None

    def _ask(self, field: str, *places: int | None) -> FileError:
        both = " and ".join(quoted(self._header.cell(place)) for place in places)
        cause = f"the columns {both} could both give the {field}; name one with --{field}-column"
        return FileError(self._path, cause, self._header.line)


@dataclass(frozen=True)
class Payees:
    _lines: dict[str, list[_Line]]
    """Each user's, under its spelling."""
    _users: set[str]
    _warn: Callable[[str], None]

    def account_of(self, user: str, in_sepa: bool) -> BankAccount:
        """Only the very name counts. One that looks like it may be someone else's."""
        spelling = spelling_of(user)
        if spelling not in self._lines:
            raise UnpayableError(self._why_missing(user))
        line, *others = self._lines[spelling]
        for other in others:
            if other.account.iban != line.account.iban:
                raise UnpayableError(f"lines {line.number} and {other.number} give different IBANs")
        if twin := self._mangled_users.get(spelling):
            raise UnpayableError(
                f'line {line.number} may be that of "{twin}", as a spreadsheet changes numbers. '
                f'If it is not, add a line for "{twin}" too'
            )
        try:
            check_account(line.account, in_sepa)
        except UnpayableError as cause:
            raise UnpayableError(f"line {line.number}: {cause}") from None
        return self._mended(user, line, in_sepa)

    def address_of(self, user: str) -> Address | None:
        address = self._lines[spelling_of(user)][0].address
        return address if address.is_enough else None

    def _mended(self, user: str, line: _Line, in_sepa: bool) -> BankAccount:
        name, iban, bic = line.account
        whose = f'line {line.number} of the payees, for "{spelling_of(user)}"'
        if not name:
            self._warn(f"{whose}, has no name, so the user's id stands in. A bank may refuse that")
        if bic and not fits(bic, iban):
            self._warn(f"{whose}: the BIC {bic} is not of the IBAN's country, and is left out")
            bic = None
        if in_sepa and is_outside_eea(iban) and not line.address.is_enough:
            self._warn(
                f"{whose}, has no address, which a bank may need outside the European Economic "
                f"Area. Add the columns street, postcode, town and country (such as {iban[:2]})"
            )
        return BankAccount(name or user, iban, bic)

    def _why_missing(self, user: str) -> str:
        for cell in self._saved_as(user):
            return (
                f"line {self._lines[cell][0].number} has {quoted(cell)}: a spreadsheet has rounded "
                "the id or dropped its zeros. Format the column as text, and enter it again"
            )
        cause = "the table of payees has no such user"
        if alike := self._by_look.get(look_of(user)):
            cause += f', though line {self._lines[alike][0].number} has "{spelling_of(alike)}"'
        return cause

    def _saved_as(self, user: str) -> list[str]:
        """The cells that a spreadsheet could have made of this id."""
        if not _is_a_number(user):
            return []
        number = Decimal(user.replace(",", "."))
        cut = Context(_SPREADSHEET_DIGITS, ROUND_DOWN).plus(number)
        rounded = (Decimal(f"{number:.{digits}e}") for digits in range(_SPREADSHEET_DIGITS))
        return [
            *(cell for each in (number, cut) for cell in self._by_number.get(each, ())),
            *(c for each in rounded for c in self._by_number.get(each, ()) if "E" in c.upper()),
        ]

    @cached_property
    def _mangled_users(self) -> dict[str, str]:
        """The users who have no line, by the cells that might be theirs."""
        missing = self._users - self._lines.keys()
        return {cell: user for user in sorted(missing) for cell in self._saved_as(user)}

    @cached_property
    def _by_number(self) -> dict[Decimal, list[str]]:
        cells = defaultdict(list)
        for cell in filter(_is_a_number, self._lines):
            if cell == "0" or not cell.startswith("0"):
                cells[Decimal(cell.replace(",", "."))].append(cell)
        return cells

    @cached_property
    def _by_look(self) -> dict[str, str]:
        return {look_of(cell): cell for cell in self._lines}


def spelling_of(user: str) -> str:
    """A name as the table must give it: with escapes, if a cell could not hold it as it is."""
    if (
        user.isprintable()
        and user == trimmed_text(user)
        and not _spreadsheet_guard.match(user)
        and not _reads_as_an_escape(user)
    ):
        return user
    return "".join(
        letter if "!" <= letter <= "~" and letter not in "\\'" else _escape(ord(letter))
        for letter in user
    )


def look_of(user: str) -> str:
    """The same for names that differ only in case, spacing or characters that do not show."""
    folded = unicodedata.normalize("NFKC", user).casefold().replace(" ", "")
    return "".join(filter(str.isprintable, folded))


def _escape(code: int) -> str:
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def _places_of(title: str, header: Row) -> list[int]:
    """The column with the very title or, failing that, with its words."""
    for same in (trimmed_text, words_of):
        if places := [at for at, cell in enumerate(header.cells) if same(cell) == same(title)]:
            return places
    return []


def _joined(parts: list[str]) -> str:
    """A whole name beside its own parts is not doubled."""
    words = [set(part.casefold().split()) for part in parts]
    kept = [part for part, own in zip(parts, words, strict=True) if not any(own < w for w in words)]
    return " ".join(filter(None, kept))
