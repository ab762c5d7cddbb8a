"""How much of its limits each gateway and user has used.

It is counted whether or not a limit is set, so that one which is set later starts from the truth.
"""

from msgspec import Struct, field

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
    undelivered: dict[str, int] = field(default_factory=dict, name="held_by_gateway")
    """By gateway, the worth that `limits.held_per_gateway` bounds."""
    misses: list[tuple[int, str, int]] = field(default_factory=list, name="missed_holds")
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

    def undelivered_worth(self, gateway: str, time_ms: int) -> int:
        self.expire_misses(time_ms)
        return self.undelivered.get(gateway, 0)

    def open_award(self, bid: TakenBid, worth: int) -> None:
        _add(self.awards_by_user, bid.user, 1)
        _add(self.undelivered, bid.gateway, worth)

    def end_award(self, bid: TakenBid, worth: int, missed_worth: int, time_ms: int) -> None:
        """What was missed goes on counting for a day, or hoarding would cost nothing."""
        _add(self.awards_by_user, bid.user, -1)
        _add(self.undelivered, bid.gateway, missed_worth - worth)
        if missed_worth:
            self.expire_misses(time_ms)
            self.misses.append((time_ms + DAY_MS, bid.gateway, missed_worth))

    def expire_misses(self, time_ms: int) -> None:
        misses, count = self.misses, 0
        while count < len(misses) and misses[count][0] <= time_ms:
            _, gateway, worth = misses[count]
            _add(self.undelivered, gateway, -worth)
            count += 1
        del misses[:count]

    def set_back(self, now_ms: int, open_awards: list[tuple[TakenBid, int, int]]) -> None:
        """A later day's sums become today's. Each award comes with its amount and its time."""
        today = now_ms // DAY_MS
        if self.latest and (day := self.latest.day) is not None and day > today:
            self.latest.day = today
            # All of these will give their money back to today, so it must hold all of them.
            for bid, amount, won_ms in open_awards:
                if today <= won_ms // DAY_MS != day:
                    self.commit(bid, amount, now_ms)
        if self.bids_day is not None:
            self.bids_day = min(self.bids_day, today)
        self.misses = [(min(at, now_ms + DAY_MS), name, worth) for at, name, worth in self.misses]


def _add(table: dict[str, int], name: str, amount: int) -> None:
    if total := table.get(name, 0) + amount:
        table[name] = total
    else:
        table.pop(name, None)
