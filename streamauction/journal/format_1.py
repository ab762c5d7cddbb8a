"""Reads the entries of format 1 as events. They stay in the journal as they were written."""

import re
from typing import Any

import msgspec

from streamauction.auction import events
from streamauction.auction.bids import TakenBid
from streamauction.auction.settings import CampaignSettings
from streamauction.auction.totals import Totals

# It starts with the campaign and the number, where an event starts with its tag and the campaign.
holds = re.compile(rb'\["(?:[^"\\]|\\.)*",[0-9]').match


class _Entry(msgspec.Struct, array_like=True):
    campaign: str
    number: int
    kind: str
    time_ms: int
    body: str | None
    memo: Any
    user: str | None
    gateway: str
    bid: int
    tasks: tuple[int, ...]
    fingerprint: int
    phase: str
    rule: str
    seq: int | None
    payment: int | None
    price: int | None


_decode_entry = msgspec.json.Decoder(_Entry).decode


def decode(record: bytes) -> events.Event:
    try:
        return _event_of(_decode_entry(record))
    except msgspec.DecodeError as error:
        raise ValueError(str(error)) from None


def _event_of(entry: _Entry) -> events.Event:
    head, body = (entry.campaign, entry.number, entry.time_ms), entry.body or ""
    bid = TakenBid(entry.user or "", None, entry.gateway, entry.bid, entry.tasks, entry.fingerprint)
    match entry.kind:
        case "decided" | "settled":
            return events.Decided(
                *head,
                bid=bid,
                was_held=entry.kind == "settled",
                phase=entry.phase,
                rule=entry.rule,
                price=entry.price,
                memo=entry.memo,
                body=body,
                seq=msgspec.convert(entry.seq, int),
                payment=entry.payment,
            )
        case "held":
            return events.Held(*head, bid=bid, phase=entry.phase)
        case "opened":
            return events.Opened(
                *head, terms=body, settings=msgspec.convert(entry.memo, CampaignSettings)
            )
        case "observed":
            return events.ObservationEnded(*head)
        case "built":
            return events.StepFinished(*head, built=entry.memo)
        case "closing":
            return events.Closing(*head)
        case "closed":
            settings, totals = (
                msgspec.convert(entry.memo, CampaignSettings),
                msgspec.convert(entry.memo, Totals),
            )
            return events.Closed(*head, body=body, settings=settings, totals=totals)
    raise ValueError(f"no entry is of the kind {entry.kind!r}")
