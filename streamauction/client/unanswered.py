"""A gateway's messages that wait for a reply or a decision, and which of them a reply is about."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from streamauction.auction.bids import BidKey
from streamauction.brokers.interface import Outbound
from streamauction.errors import StreamAuctionError

Reply = dict[str, Any]

_ANSWERS = {
    "decision": ("bid", "delivery"),
    "award": ("bid",),
    "receipt": ("bid",),
    "price": ("quote",),
}
_AWARD_QUIET_S = 30.0


def subject_of(reply: Reply) -> BidKey:
    """What a message and its reply have in common. A quote's has no user, and its request."""
    if reply["type"] == "price" or reply.get("about") == "quote":
        return BidKey(reply["campaign"], "", reply.get("request"))
    return BidKey(reply["campaign"], reply["user"], reply.get("offer"))


@dataclass(eq=False)
class Request:
    kind: str
    """bid, delivery or quote."""
    subject: BidKey
    message: Outbound
    outcome: asyncio.Future[bytes | StreamAuctionError]
    """The last reply as it was sent, or why there is none."""
    ends_at: tuple[str, ...]
    """Which of an award and a receipt are its outcome. After another it waits for its decision."""
    answered: asyncio.Event = field(default_factory=asyncio.Event)
    """Also set by a receipt or an award, after which the outcome may be long in coming."""
    award: bytes | None = None
    posted_at: float = 0.0
    sent_at: float = 0.0
    tries_as_oldest: int = 0

    def end(self, outcome: bytes | StreamAuctionError) -> None:
        self.answered.set()
        if not self.outcome.done():
            self.outcome.set_result(outcome)


class Unanswered:
    """In the order of posting. No two of them could get the same reply."""

    def __init__(self) -> None:
        self.has_offers: dict[str, bool] = {}
        """Whether a campaign tells a user's offers apart, where that is known."""
        self.by_campaign: dict[str, dict[Request, None]] = {}
        self._in_order: dict[Request, None] = {}
        self._by_user: dict[tuple[str, str], dict[str | None, Request]] = {}

    def __len__(self) -> int:
        return len(self._in_order)

    def __iter__(self) -> Iterator[Request]:
        return iter(self._in_order)

    def clashes(self, subject: BidKey) -> bool:
        """Whether a message about this must wait, as its reply could pass for another's."""
        others = self._by_user.get(_user_in(subject), ())
        return subject.offer in others if self._offers_count(subject) else bool(others)

    def add(self, request: Request) -> None:
        self._in_order[request] = None
        self.by_campaign.setdefault(request.subject.campaign, {})[request] = None
        self._by_user.setdefault(_user_in(request.subject), {})[request.subject.offer] = request

    def discard(self, request: Request) -> None:
        if request in self._in_order:
            del self._in_order[request]
            campaign, user = request.subject.campaign, _user_in(request.subject)
            del self.by_campaign[campaign][request]
            if not self.by_campaign[campaign]:
                del self.by_campaign[campaign]
            del self._by_user[user][request.subject.offer]
            if not self._by_user[user]:
                del self._by_user[user]

    def answered_by(self, reply: Reply, subject: BidKey) -> Request | None:
        kind = reply["type"]
        if subject.offer is not None and kind in ("decision", "award"):
            self.has_offers[subject.campaign] = True
        candidates = self._by_user.get(_user_in(subject), {})
        request = candidates.get(subject.offer)
        if request is None and subject.offer is None and not self._offers_count(subject):
            request = next(iter(candidates.values()), None)
        kinds = (reply.get("about") or "bid",) if kind == "error" else _ANSWERS[kind]
        return request if request and request.kind in kinds else None

    def is_ambiguous(self, reply: Reply, subject: BidKey) -> bool:
        """With no offer, it is from a campaign that ignores ours, or about another bid."""
        if subject.offer is not None or subject.campaign in self.has_offers:
            return False
        candidates = self._by_user.get(_user_in(subject))
        return bool(candidates and None not in candidates) and reply["type"] != "error"

    def _offers_count(self, subject: BidKey) -> bool:
        return not subject.user or self.has_offers.get(subject.campaign, False)


def _user_in(subject: BidKey) -> tuple[str, str]:
    return subject.campaign, subject.user


class Undecided:
    """Bids that are stored and wait for their decision: sealed ones, and those with an award.

    A decision can be lost on its way. So each is asked about now and then, by repeating its bid.
    """

    def __init__(self, retry_s: float, patience_s: float) -> None:
        self._sealed_quiet_s = min(2 * retry_s, patience_s / 3)
        self._award_quiet_s = min(_AWARD_QUIET_S, patience_s / 3)
        self._bids: dict[BidKey, list[Request]] = {}
        self._sealed: dict[str, dict[BidKey, None]] = {}
        self._campaign_asked_at: dict[str, float] = {}
        self._closed: set[str] = set()
        self._award_asked_at: dict[BidKey, float] = {}
        """The longest ago first."""

    def add(self, subject: BidKey, request: Request, now: float) -> None:
        self._bids.setdefault(subject, []).append(request)
        if request.award:
            self._award_asked_at.setdefault(subject, now)
        else:
            self._sealed.setdefault(subject.campaign, {})[subject] = None
            self._campaign_asked_at.setdefault(subject.campaign, now)

    def take_decided(self, subject: BidKey, now: float) -> list[Request]:
        requests = self._bids.pop(subject, None)
        if requests is None:
            return []
        self._award_asked_at.pop(subject, None)
        campaign = subject.campaign
        if sealed := self._sealed.get(campaign):
            sealed.pop(subject, None)
            self._closed.add(campaign)
            self._campaign_asked_at[campaign] = now
            if not sealed:
                del self._sealed[campaign], self._campaign_asked_at[campaign]
                self._closed.remove(campaign)
        return requests

    def take_all(self) -> list[Request]:
        return [r for subject in list(self._bids) for r in self.take_decided(subject, 0.0)]

    def due(self, now: float, count_max: int) -> list[Request]:
        """One sealed bid stands for its campaign. Once the close is known, all are due."""
        due: list[BidKey] = []
        for campaign, sealed in self._sealed.items():
            if now - self._campaign_asked_at[campaign] > self._sealed_quiet_s:
                self._campaign_asked_at[campaign] = now
                due += islice(sealed, count_max if campaign in self._closed else 1)
        awards = self._award_asked_at
        while awards and len(due) < count_max:
            subject = next(iter(awards))
            if now - awards[subject] <= self._award_quiet_s:
                break
            del awards[subject]
            awards[subject] = now
            due.append(subject)
        return [self._bids[subject][0] for subject in due]
