"""How much of its limits each gateway and user has used.

It is counted whether or not a limit is set, so that one which is set later starts from the truth.
"""

from msgspec import Struct

from streamauction.auction.bids import TakenBid
from streamauction.messages.durations import DAY_MS
from streamauction.messages.limits import GATEWAYS_COUNTED_MAX


class DayCommitments(Struct, omit_defaults=True):
    """The money in one UTC day's wins, less what has lapsed of them."""

    day: int | None = None
    total: int = 0
    by_user: dict[str, int] = {}
    by_gateway: dict[str, int] = {}


_NO_COMMITMENTS = DayCommitments()


class Usage(Struct, omit_defaults=True):
    """The field names are part of a stored snapshot."""

    latest: DayCommitments | None = None
    bids_day: int | None = None
    bids_by_gateway: dict[str, int] = {}
    awards_by_user: dict[str, int] = {}
    held_by_gateway: dict[str, int] = {}
    missed_holds: list[tuple[int, str, int]] = []
    """Worth that was not delivered, oldest first, with its gateway and when it stops counting."""

    def commitments(self, time_ms: int) -> DayCommitments:
        latest = self.latest
        return latest if latest and latest.day == time_ms // DAY_MS else _NO_COMMITMENTS

    def commit(self, bid: TakenBid, amount: int, won_ms: int) -> None:
        """A negative amount gives money back to the day of the win, if that day still lasts."""
        day = won_ms // DAY_MS
        if amount > 0 and (self.latest is None or self.latest.day != day):
            self.latest = DayCommitments(day)
        if (latest := self.latest) and latest.day == day:
            latest.total += amount
            _add(latest.by_user, bid.user, amount)
            _add(latest.by_gateway, bid.gateway, amount)

    def bids_today(self, gateway: str, time_ms: int) -> int | None:
        """None where there are too many gateways to count one more."""
        counts = self.bids_by_gateway if self.bids_day == time_ms // DAY_MS else {}
        return counts.get(gateway, 0 if len(counts) < GATEWAYS_COUNTED_MAX else None)

    def count_bid(self, gateway: str, time_ms: int) -> None:
        if self.bids_day != (day := time_ms // DAY_MS):
            self.bids_day, self.bids_by_gateway = day, {}
        counts = self.bids_by_gateway
        if gateway in counts:
            counts[gateway] += 1
        elif len(counts) < GATEWAYS_COUNTED_MAX:
            counts[gateway] = 1

    def held(self, gateway: str, time_ms: int) -> int:
        self._forget_holds(time_ms)
        return self.held_by_gateway.get(gateway, 0)

    def open_award(self, bid: TakenBid, worth: int) -> None:
        _add(self.awards_by_user, bid.user, 1)
        _add(self.held_by_gateway, bid.gateway, worth)

    def end_award(self, bid: TakenBid, worth: int, missed_worth: int, time_ms: int) -> None:
        """What was missed goes on counting for a day, or hoarding would cost nothing."""
        _add(self.awards_by_user, bid.user, -1)
        _add(self.held_by_gateway, bid.gateway, missed_worth - worth)
        if missed_worth:
            self._forget_holds(time_ms)
            self.missed_holds.append((time_ms + DAY_MS, bid.gateway, missed_worth))

    def _forget_holds(self, time_ms: int) -> None:
        holds, count = self.missed_holds, 0
        while count < len(holds) and holds[count][0] <= time_ms:
            _, gateway, worth = holds[count]
            _add(self.held_by_gateway, gateway, -worth)
            count += 1
        del holds[:count]


def _add(table: dict[str, int], name: str, amount: int) -> None:
    if total := table.get(name, 0) + amount:
        table[name] = total
    else:
        table.pop(name, None)
