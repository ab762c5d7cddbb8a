"""Bids that are stored and wait for their decision: sealed ones, and those with an award.

A decision can be lost on its way. So each is asked about now and then, by repeating its bid.
"""

from itertools import islice

from streamauction.client.unanswered import Request, Subject

_AWARD_QUIET_S = 30.0


class Undecided:
    def __init__(self, retry_s: float, patience_s: float) -> None:
        self._sealed_quiet_s = min(2 * retry_s, patience_s / 3)
        self._award_quiet_s = min(_AWARD_QUIET_S, patience_s / 3)
        self._bids: dict[Subject, list[Request]] = {}
        self._sealed: dict[str, dict[Subject, None]] = {}
        self._campaign_asked_at: dict[str, float] = {}
        self._closed: set[str] = set()
        self._award_asked_at: dict[Subject, float] = {}
        """The longest ago first."""

    def add(self, subject: Subject, request: Request, now: float) -> None:
        self._bids.setdefault(subject, []).append(request)
        if request.award:
            self._award_asked_at.setdefault(subject, now)
        else:
            self._sealed.setdefault(subject.campaign, {})[subject] = None
            self._campaign_asked_at.setdefault(subject.campaign, now)

    def take_decided(self, subject: Subject, now: float) -> list[Request]:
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
        due: list[Subject] = []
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
