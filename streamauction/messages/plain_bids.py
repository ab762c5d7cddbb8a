"""Reads the usual bid in half the time that its model takes, and leaves all others to the model."""

import re
from datetime import datetime
from decimal import Decimal
from functools import lru_cache
from typing import Annotated

import msgspec

from streamauction.messages.arrival import Arrival
from streamauction.messages.limits import ARRIVAL_TASKS_MAX, NAME_CHARACTERS_MAX
from streamauction.messages.money import is_plain_amount

_Name = Annotated[str, msgspec.Meta(min_length=1, max_length=NAME_CHARACTERS_MAX)]


class _PlainBid(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    campaign: _Name
    user: _Name
    bid: Annotated[str, msgspec.Meta(max_length=32)]
    tasks: Annotated[list[str], msgspec.Meta(max_length=ARRIVAL_TASKS_MAX)]
    time: str | None = None
    offer: _Name | None = None


_decode = msgspec.json.Decoder(_PlainBid).decode
_is_plain_time = re.compile(
    r"\d{4}-\d\d-\d\dT[012]\d(?<!24):\d\d:\d\d(\.\d{1,6})?Z", re.A
).fullmatch
_NO_FIELDS = dict.fromkeys(Arrival.model_fields)
_set = object.__setattr__


@lru_cache(4096)
def _plain_amount(text: str) -> Decimal | None:
    return Decimal(text) if is_plain_amount(text) else None


def read_plain_bid(payload: bytes) -> Arrival | None:
    try:
        plain = _decode(payload)
        bid = _plain_amount(plain.bid)
        if bid is None or plain.campaign.isspace() or plain.user.isspace():
            return None
        fields: dict[str, object] = {
            "campaign": plain.campaign,
            "user": plain.user,
            "bid": bid,
            "tasks": plain.tasks,
        }
        if plain.time is not None:
            if not _is_plain_time(plain.time):
                return None
            fields["time"] = datetime.fromisoformat(plain.time)
    except ValueError:
        return None
    if plain.offer is not None:
        if plain.offer.isspace():
            return None
        fields["offer"] = plain.offer
    # What `model_construct` does, which is slower than validating.
    arrival = Arrival.__new__(Arrival)
    _set(arrival, "__dict__", _NO_FIELDS | fields)
    _set(arrival, "__pydantic_fields_set__", set(fields))
    _set(arrival, "__pydantic_extra__", None)
    _set(arrival, "__pydantic_private__", None)
    return arrival
