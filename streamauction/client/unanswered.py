"""A gateway's messages that wait for a reply, and which of them a reply is about."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streamauction.brokers.interface import Outbound
from streamauction.errors import StreamAuctionError

Reply = dict[str, Any]

_ANSWERS = {
    "decision": ("bid", "delivery"),
    "award": ("bid",),
    "receipt": ("bid",),
    "price": ("quote",),
}


class Subject(NamedTuple):
    """What a message and its reply have in common."""

    campaign: str
    user: str | None
    """None for a quote."""
    label: str | None
    """A bid's offer, or a quote's request."""

    @property
    def names(self) -> tuple[str, str | None, str | None]:
        """The campaign, the user and the offer."""
        return self.campaign, self.user, None if self.user is None else self.label

    @classmethod
    def of(cls, reply: Reply) -> "Subject":
        if reply["type"] == "price" or reply.get("about") == "quote":
            return cls(reply["campaign"], None, reply.get("request"))
        return cls(reply["campaign"], reply["user"], reply.get("offer"))


@dataclass(eq=False)
class Request:
    kind: str
    """bid, delivery or quote."""
    subject: Subject
    message: Outbound
    outcome: asyncio.Future[bytes | StreamAuctionError]
    """The last reply as it was sent, or why there is none."""
    ends_at_award: bool
    """Whether an award is its outcome. Otherwise the bid waits for its decision."""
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
        self._in_order: dict[Request, None] = {}
        self._by_user: dict[tuple[str, str | None], dict[str | None, Request]] = {}

    def __len__(self) -> int:
        return len(self._in_order)

    def __iter__(self) -> Iterator[Request]:
        return iter(self._in_order)

    def clashes(self, subject: Subject) -> bool:
        """Whether a message about this must wait, as its reply could pass for another's."""
        others = self._by_user.get(subject[:2], ())
        return subject.label in others if self._labels_count(subject) else bool(others)

    def add(self, request: Request) -> None:
        self._in_order[request] = None
        self._by_user.setdefault(request.subject[:2], {})[request.subject.label] = request

    def discard(self, request: Request) -> None:
        if request in self._in_order:
            del self._in_order[request]
            user = request.subject[:2]
            del self._by_user[user][request.subject.label]
            if not self._by_user[user]:
                del self._by_user[user]

    def answered_by(self, reply: Reply, subject: Subject) -> Request | None:
        kind = reply["type"]
        if subject.label is not None and kind in ("decision", "award"):
            self.has_offers[subject.campaign] = True
        candidates = self._by_user.get(subject[:2], {})
        request = candidates.get(subject.label)
        if request is None and subject.label is None and not self._labels_count(subject):
            request = next(iter(candidates.values()), None)
        kinds = (reply.get("about") or "bid",) if kind == "error" else _ANSWERS[kind]
        return request if request and request.kind in kinds else None

    def is_ambiguous(self, reply: Reply, subject: Subject) -> bool:
        """With no offer, it is from a campaign that ignores ours, or about another bid."""
        if subject.label is not None or subject.campaign in self.has_offers:
            return False
        candidates = self._by_user.get(subject[:2])
        return bool(candidates and None not in candidates) and reply["type"] != "error"

    def _labels_count(self, subject: Subject) -> bool:
        return subject.user is None or self.has_offers.get(subject.campaign, False)
