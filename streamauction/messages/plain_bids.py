"""The usual bid, for the loops that take bids in bulk. Its model takes thrice as long to read."""

import re
from datetime import datetime
from decimal import Decimal
from typing import Annotated, ClassVar

import msgspec

from streamauction.messages.arrival import Arrival
from streamauction.messages.limits import ARRIVAL_TASKS_MAX, MESSAGE_BYTES_MAX, NAME_CHARACTERS_MAX
from streamauction.messages.money import plain_amount

_Name = Annotated[str, msgspec.Meta(min_length=1, max_length=NAME_CHARACTERS_MAX)]
_is_plain_time = re.compile(
    r"\d{4}-\d\d-\d\dT[012]\d(?<!24):\d\d:\d\d(\.\d{1,6})?Z", re.ASCII
).fullmatch


class _Texts(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    campaign: _Name
    user: _Name
    bid: Annotated[str, msgspec.Meta(max_length=32)]
    tasks: Annotated[list[str], msgspec.Meta(max_length=ARRIVAL_TASKS_MAX)]
    time: str | None = None
    offer: _Name | None = None


class PlainBid(msgspec.Struct, gc=False):
    """It has the fields that the `Arrival` of the same bytes would have."""

    campaign: str
    user: str
    bid: Decimal
    tasks: list[str]
    time: datetime | None
    offer: str | None
    route: ClassVar[None] = None
    currency: ClassVar[None] = None
    gateway: ClassVar[None] = None


AnyBid = PlainBid | Arrival

_decode = msgspec.json.Decoder(_Texts).decode


def read_plain_bid(payload: bytes) -> PlainBid | None:
    """None for every other message, which is left to its model."""
    if len(payload) > MESSAGE_BYTES_MAX:
        return None
    try:
        texts = _decode(payload)
        campaign, user, time, offer = texts.campaign, texts.user, texts.time, texts.offer
        if campaign.isspace() or user.isspace() or (offer and offer.isspace()):
            return None
        if time is not None and not _is_plain_time(time):
            return None
        moment = None if time is None else datetime.fromisoformat(time)
    except ValueError:
        return None
    bid = plain_amount(texts.bid)
    return None if bid is None else PlainBid(campaign, user, bid, texts.tasks, moment, offer)
