"""Writes decisions and awards as their models would, at a fraction of the cost."""

import hashlib
from collections.abc import Iterable
from json.encoder import encode_basestring as quoted
from uuid import UUID

from streamauction.mechanisms.purchases import FINE_DIGITS
from streamauction.messages.moments import format_ms
from streamauction.messages.money import format_minor

# Payers store ids for ever, so this namespace and the derivation below never change.
_ID_NAMESPACE = UUID("0b9d3c1e-6f0a-4c5b-9a47-5d2e8f71c6a3").bytes
_VARIANT_DIGITS = {digit: "89ab"[int(digit, 16) % 4] for digit in "0123456789abcdef"}


class ReplyEncoder:
    """For one campaign."""

    __slots__ = ("_campaign", "_counted_campaign", "_currency", "_decimals")

    def __init__(self, campaign: str, currency: str, decimals: int) -> None:
        self._campaign = quoted(campaign)
        self._counted_campaign = _counted(campaign)
        self._currency = quoted(currency)
        self._decimals = decimals

    def bid_id(self, user: str, offer: str | None) -> str:
        """The version 5 UUID of `3:airann` or, with an offer, of `offer:3:air3:anntrip-17`."""
        if offer is None:
            name = self._counted_campaign + user
        else:
            name = f"offer:{self._counted_campaign}{_counted(user)}{offer}"
        hexed = hashlib.sha1(_ID_NAMESPACE + name.encode(), usedforsecurity=False).hexdigest()
        variant = _VARIANT_DIGITS[hexed[16]]
        return f"{hexed[:8]}-{hexed[8:12]}-5{hexed[13:16]}-{variant}{hexed[17:20]}-{hexed[20:32]}"

    def decision(
        self, seq: int, user: str, offer: str | None, payment: int | None, reason: str
    ) -> str:
        if payment is None:
            outcome = 'false,"payment":null'
        else:
            outcome = f'true,"payment":"{format_minor(payment, self._decimals)}"'
        return (
            f'{{"type":"decision","id":"{self.bid_id(user, offer)}","campaign":{self._campaign},'
            f'"seq":{seq},{_bidder(user, offer)},"accepted":{outcome},'
            f'"currency":{self._currency},"reason":"{reason}"}}'
        )

    def award(
        self,
        user: str,
        offer: str | None,
        payment: int,
        deliver_by_ms: int,
        forfeits: Iterable[tuple[str, int]],
    ) -> str:
        decimals = self._decimals
        tasks = ",".join([f'{quoted(t)}:"{format_fine(fine, decimals)}"' for t, fine in forfeits])
        return (
            f'{{"type":"award","id":"{self.bid_id(user, offer)}","campaign":{self._campaign},'
            f'{_bidder(user, offer)},"payment":"{format_minor(payment, decimals)}",'
            f'"currency":{self._currency},"deliver_by":"{format_ms(deliver_by_ms)}",'
            f'"tasks":{{{tasks}}}}}'
        )


def format_fine(fine: int, decimals: int) -> str:
    """With digits past the minor unit only where it has some."""
    places = decimals + FINE_DIGITS
    digits = str(fine).zfill(places + 1 + (fine < 0))
    fraction = digits[-places:].rstrip("0").ljust(decimals, "0")
    return f"{digits[:-places]}.{fraction}" if fraction else digits[:-places]


def _counted(name: str) -> str:
    return f"{len(name.encode())}:{name}"


def _bidder(user: str, offer: str | None) -> str:
    return f'"user":{quoted(user)}' + ("" if offer is None else f',"offer":{quoted(offer)}')
