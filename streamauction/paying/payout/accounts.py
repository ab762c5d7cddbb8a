"""What makes a bank account one that can be paid into."""

import re
import unicodedata
from importlib.util import find_spec
from typing import NamedTuple

from streamauction.errors import StreamAuctionError
from streamauction.files.sheet import has_no_value
from streamauction.files.source import quoted
from streamauction.paying.payout.runs import BankAccount

# Listed here, as schwifty's own list lags behind the newest members.
_SEPA_OUTSIDE_EEA = frozenset("AD AL CH GB GI MC MD ME MK RS SM VA".split())  # noqa: SIM905
_TERRITORIES = {"FI": "AX", "FR": "BL GF GP MC MF MQ NC PF PM RE TF WF YT", "GB": "GG IM JE"}
_is_bic = re.compile(r"[A-Z0-9]{4}[A-Z]{2}[A-Z0-9]{2}([A-Z0-9]{3})?").fullmatch
_stands_for_no_bic = re.compile(
    r"NOT(PROVIDED|AVAIL(ABLE)?|KNOWN|NEEDED|REQUIRED)|UNKNOWN|UNBEKANNT|IBANONLY|X+|0+"
).fullmatch


class UnpayableError(StreamAuctionError):
    """Why there is no account to pay into."""


class Address(NamedTuple):
    street: str
    building: str
    postcode: str
    town: str
    country: str

    @property
    def country_code(self) -> str | None:
        code = self.country.upper().replace("UK", "GB")
        return code if re.fullmatch("[A-Z]{2}", code) else None

    @property
    def is_enough(self) -> bool:
        """For SEPA's structured address."""
        return bool(self.town and self.country_code)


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
    if in_sepa and not (iban.in_sepa_zone or is_outside_eea(account.iban)):
        raise UnpayableError(f"the IBAN {quoted(account.iban)} is outside the SEPA area")
    if account.bic and not _is_bic(account.bic):
        raise UnpayableError(f"the BIC {quoted(account.bic)} is wrong; mend or remove it")


def is_iban(code: str) -> bool:
    """Many a reference or UUID has an IBAN's shape, but not its country and its check digits."""
    from schwifty import IBAN

    return code.isascii() and code.isalnum() and IBAN(code, allow_invalid=True).is_valid


def is_outside_eea(iban: str) -> bool:
    """Whether it is of a SEPA country beyond the European Economic Area."""
    return iban[:2] in _SEPA_OUTSIDE_EEA


def fits(bic: str, iban: str) -> bool:
    """Many a word has the shape of a BIC, but not the account's country in its fifth place."""
    return bic[4:6] in (iban[:2], *_TERRITORIES.get(iban[:2], "").split())


def read_bic(text: str) -> str | None:
    bic = re.sub(r"^(BIC|SWIFT):", "", compact(text))
    return None if not bic or _stands_for_no_bic(bic) else bic


def compact(code: str) -> str:
    """An IBAN or a BIC, without the label, the grouping and what pasting adds unseen."""
    bare = "".join(
        character
        for character in unicodedata.normalize("NFKC", code).upper()
        if character not in ".'\u034f"
        and not re.match("C[cf]|Z|Pd", unicodedata.category(character))
    )
    return "" if has_no_value(code) else re.sub(r"^IBAN:?", "", bare)
