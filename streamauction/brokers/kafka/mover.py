"""Copies old open campaigns to the journal's end, so that a takeover reads little dead history.

A takeover reads from the oldest open campaign's start. An entry may be stored twice, so a copy
can go a piece at a time, and one that a crash cuts short does no harm.
"""

from dataclasses import dataclass

from streamauction.journal.codec import encode_event
from streamauction.journal.store import Journal

# Copying starts once the dead bytes exceed both this and the live ones. So it writes about as
# much as the history that it lets a takeover skip.
DEAD_BYTES_ALLOWED = 4 << 20
_STEP_BYTES = 1 << 20


@dataclass
class _Copy:
    campaign: str
    through_number: int
    mark: int
    after_number: int = 0
    start: int | None = None


class Mover:
    """It measures the journal in bytes, from where the last takeover began to read."""

    def __init__(self) -> None:
        self._end = 0
        self._marks: dict[str, int] = {}
        """Where each open campaign starts."""
        self._sizes: dict[str, int] = {}
        self._live_bytes = 0
        self._copies: list[_Copy] = []

    def count(self, campaign: str, size: int, *, live: bool) -> None:
        if live:
            self._marks.setdefault(campaign, self._end)
            self._sizes[campaign] = self._sizes.get(campaign, 0) + size
            self._live_bytes += size
        self._end += size

    def forget(self, closed: str) -> None:
        self._marks.pop(closed, None)
        self._live_bytes -= self._sizes.pop(closed, 0)
        self._copies = [copy for copy in self._copies if copy.campaign != closed]

    @property
    def has_work(self) -> bool:
        if self._copies:
            return True
        read_bytes = self._end - min(self._marks.values(), default=self._end)
        return read_bytes - self._live_bytes > max(self._live_bytes, DEAD_BYTES_ALLOWED)

    def step(self, journal: Journal) -> dict[str, list[bytes]]:
        """Committed entries to write again in the next transaction, by campaign."""
        if not self.has_work:
            return {}
        pieces: dict[str, list[bytes]] = {}
        end = self._end + _STEP_BYTES
        old = [c for c, mark in self._marks.items() if mark < self._end - DEAD_BYTES_ALLOWED]
        oldest_first = sorted(old, key=self._marks.__getitem__)
        unfinished = {copy.campaign: copy for copy in self._copies}
        self._copies = []
        for campaign in dict.fromkeys([*unfinished, *oldest_first]):
            last = journal.last_event(campaign)
            if last is None or self._end >= end:
                break
            copy = unfinished.get(campaign) or _Copy(campaign, last.number, self._end)
            self._copies.append(copy)
            pieces[campaign] = []
            for entry in journal.events(campaign, copy.after_number):
                pieces[campaign].append(encoded := encode_event(entry))
                self._end += len(encoded)
                copy.after_number = entry.number
                if entry.number == copy.through_number or self._end >= end:
                    break
        return pieces

    def written(self, first_offset: int) -> list[tuple[str, int]]:
        """The new start of each campaign whose copy the last step completed."""
        moved = []
        for copy in self._copies:
            if copy.start is None:
                copy.start = first_offset
            if copy.after_number == copy.through_number:
                self._marks[copy.campaign] = copy.mark
                moved.append((copy.campaign, copy.start))
        self._copies = [copy for copy in self._copies if copy.after_number < copy.through_number]
        return moved
