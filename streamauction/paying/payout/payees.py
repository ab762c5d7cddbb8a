"""The table that gives each payee's bank account."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from streamauction.errors import StreamAuctionError
from streamauction.files.sheet import Sheet, decoded_text, has_no_value, trimmed_text
from streamauction.files.source import FileError, quoted, read_chunks
from streamauction.files.table import find_table
from streamauction.paying.payout.runs import BankAccount

_ROW_BYTES_MAX = 1 << 16
_TITLES = {
    "user": ("users", "user id", "userid", "user name", "username", "payee", "payee id", "id"),
    "name": ("full name", "payee name", "account name", "account holder", "holder", "beneficiary"),
    "iban": ("iban number", "iban no", "account", "account number", "bank account"),
    "bic": ("swift", "swift code", "bic code", "bic swift", "swift bic"),
}
# The apostrophe with which our own CSV files keep a name such as 007 from being a number.
_spreadsheet_guard = re.compile(r"^'(?=[\W\d])")
_reads_as_an_escape = re.compile(r"\\(u[0-9a-f]{4}|U[0-9a-f]{8})").search
_is_bic = re.compile(r"[A-Z0-9]{4}[A-Z]{2}[A-Z0-9]{2}([A-Z0-9]{3})?").fullmatch


class UnpayableError(StreamAuctionError):
    """Why there is no account to pay into."""


@dataclass(frozen=True)
class Payees:
    _rows: dict[str, list[tuple[int, BankAccount]]]
    """Each user's lines, under its spelling."""

    @classmethod
    def read(cls, path: Path) -> "Payees":
        require_sepa_extra()
        sheet = Sheet(read_chunks(path), _ROW_BYTES_MAX)
        table = find_table(sheet, path, _TITLES, lambda fields: {"user", "iban"} <= set(fields))
        if table is None:
            raise FileError(path, "needs columns named user and iban, and may have name and bic")
        rows = defaultdict(list)
        for row in table.rows:
            try:
                if row.too_long:
                    raise ValueError(f"is over the limit of {_ROW_BYTES_MAX:,} bytes")
                table.check_shape(row)
                user, name, iban, bic = (
                    decoded_text(row.cell(table.columns.get(field))) for field in _TITLES
                )
            except ValueError as error:
                raise FileError(path, str(error), row.line) from None
            user = _spreadsheet_guard.sub("", user)
            name = user if has_no_value(name) else " ".join(name.split())
            rows[user].append((row.line, BankAccount(name, compact(iban), compact(bic) or None)))
        return cls(dict(rows))

    def account_of(self, user: str, in_sepa: bool) -> BankAccount:
        """Only the very name counts. One that looks like it may be someone else's."""
        rows = self._rows.get(spelling_of(user))
        if not rows:
            raise UnpayableError("the table of payees has no such user")
        line, account = rows[0]
        for other_line, other in rows:
            if other.iban != account.iban:
                raise UnpayableError(f"lines {line} and {other_line} give different IBANs")
        try:
            check_account(account, in_sepa)
        except UnpayableError as cause:
            raise UnpayableError(f"line {line}: {cause}") from None
        return account


def require_sepa_extra() -> None:
    if not (find_spec("schwifty") and find_spec("anyascii")):
        raise StreamAuctionError("bank details need an extra: install streamauction[sepa]")


def check_account(account: BankAccount, in_sepa: bool) -> None:
    from schwifty import IBAN

    if not account.iban:
        raise UnpayableError("there is no IBAN")
    try:
        if not (account.iban.isascii() and account.iban.isalnum()):
            raise ValueError("it may hold only the letters A to Z and digits")
        iban = IBAN(account.iban)
    except ValueError as error:
        raise UnpayableError(f"the IBAN {quoted(account.iban)} is wrong ({error})") from None
    if in_sepa and not iban.in_sepa_zone:
        raise UnpayableError(f"the IBAN {quoted(account.iban)} is outside the SEPA area")
    if account.bic and not _is_bic(account.bic):
        raise UnpayableError(f"the BIC {quoted(account.bic)} is wrong; mend or remove it")


def compact(code: str) -> str:
    """An IBAN or a BIC, without the label and the grouping that it has on paper."""
    bare = re.sub(r"[\s.\-'\u200b-\u200f\u202a-\u202e]", "", code).upper()
    return "" if has_no_value(code) else re.sub(r"^IBAN:?", "", bare)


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
