"""Amounts are decimal text on the wire and whole minor units inside."""

import re
from decimal import ROUND_CEILING, Context, Decimal, InvalidOperation
from difflib import get_close_matches
from functools import lru_cache
from typing import Annotated

from pydantic import Field, PlainSerializer, PlainValidator, ValidationInfo, WithJsonSchema

from streamauction.messages.limits import AMOUNT_MINOR_MAX, DECIMALS_MAX

_UNSIGNED = r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_is_decimal = re.compile(f"[+-]?{_UNSIGNED}").fullmatch
_is_plain_amount = re.compile(r"[0-9]{1,15}(\.[0-9]{1,15})?").fullmatch
_TEXT_LENGTH_MAX = 1000
# Finer amounts are rounded up, or `1e-999999999` would be written as a gigabyte of zeros.
_FINEST = Decimal("1e-900")
# Ours, so that a host program's decimal context cannot change a payment.
_CONTEXT = Context(prec=40, rounding=ROUND_CEILING)
_MINOR_UNITS = [Decimal(f"1e-{decimals}") for decimals in range(DECIMALS_MAX + 1)]


def read_amount(value: object) -> Decimal:
    """An exact, finite, non-negative amount, or a ValueError that says what is wrong."""
    if isinstance(value, str):
        if len(value) > _TEXT_LENGTH_MAX or not _is_decimal(value):
            raise ValueError('must be a decimal amount such as "3.10"')
        try:
            amount = Decimal(value)
        except InvalidOperation:
            raise ValueError("is out of range") from None
    elif isinstance(value, Decimal | int | float) and not isinstance(value, bool):
        amount = Decimal(str(value)) if isinstance(value, float) else Decimal(value)
    else:
        raise ValueError('must be a decimal amount such as "3.10"')
    if not amount.is_finite():
        raise ValueError("must be a finite amount")
    if amount < 0:
        raise ValueError("must not be negative")
    if amount > AMOUNT_MINOR_MAX:
        raise ValueError("is larger than 10^15 minor units")
    if int(amount.as_tuple().exponent) < _FINEST.adjusted():
        return Context(prec=_TEXT_LENGTH_MAX, rounding=ROUND_CEILING).quantize(amount, _FINEST)
    return amount


@lru_cache(4096)
def plain_amount(text: str) -> Decimal | None:
    """Bids repeat, and a Decimal keeps its hash, which is slow to work out."""
    return Decimal(text) if _is_plain_amount(text) else None


def _validate(value: object, info: ValidationInfo) -> Decimal:
    if type(value) is str and len(value) < 32 and (plain := plain_amount(value)) is not None:
        return plain
    if isinstance(value, float) and info.mode == "json":
        # Pydantic's parser has already rounded it. `parsing` then reads the message again, exactly.
        raise ValueError('must be decimal text such as "3.10"')
    return read_amount(value)


_AS_TEXT = PlainSerializer(lambda amount: f"{amount:f}", return_type=str, when_used="json")

Total = Annotated[Decimal, Field(ge=0), _AS_TEXT]
"""A sum of amounts. It has no limit, as a task that refills or reopens is awarded again."""

Amount = Annotated[
    Decimal,
    PlainValidator(_validate),
    _AS_TEXT,
    WithJsonSchema(
        {
            "anyOf": [
                {"type": "string", "pattern": rf"^\+?{_UNSIGNED}$", "maxLength": _TEXT_LENGTH_MAX},
                {"type": "number", "minimum": 0, "maximum": AMOUNT_MINOR_MAX},
            ]
        },
        mode="validation",
    ),
]


def to_minor(amount: Decimal, decimals: int) -> int:
    """Minor units, rounded up so that a winner is never paid less than it asked."""
    rounded = _CONTEXT.quantize(amount, _MINOR_UNITS[decimals])
    return int(_CONTEXT.scaleb(rounded, decimals))


def format_minor(minor: int, decimals: int) -> str:
    if not decimals:
        return str(minor)
    digits = str(abs(minor)).rjust(decimals + 1, "0")
    return f"{'-' if minor < 0 else ''}{digits[:-decimals]}.{digits[-decimals:]}"


def from_minor(minor: int, decimals: int) -> Decimal:
    return Decimal(format_minor(minor, decimals))


def unknown_currency(code: str) -> str:
    """Why a code has no minor unit, for the person who typed it."""
    import iso4217

    known = [currency.code for currency in iso4217.Currency if currency.exponent is not None]
    named = [c.code for c in iso4217.Currency if c.currency_name.upper() in (code, code[:-1])]
    guesses = [guess for guess in named if guess in known] or get_close_matches(code, known, 1, 0.7)
    hint = "".join(f"did you mean {guess}? If not, " for guess in guesses[:1])
    return f"ISO 4217 gives {code} no minor unit; {hint}set decimals"


def currency_decimals(code: str) -> int | None:
    """The digits of an ISO 4217 currency's minor unit, or None where the standard has none."""
    import iso4217  # It parses its table on import, which only campaigns need.

    try:
        exponent: int | None = iso4217.Currency(code).exponent
    except ValueError:
        return None
    return exponent
