"""A few days of a made-up city, speeded up."""

import asyncio
from datetime import UTC, datetime

from streamauction.client import Gateway
from streamauction.messages.arrival import Arrival
from streamauction.messages.durations import DAY_MS, format_duration_ms
from streamauction.messages.moments import to_ms
from streamauction.messages.replies import Award
from streamauction.replay.city_days import city_days
from streamauction.replay.trips import ChosenTerms

_DAYS = 3
_BIDS_A_DAY = 960
_REFILL_HOURS = 6
_DELIVER_WITHIN_HOURS = 2
_UNDELIVERED = 0.12
_INCOMPLETE = 0.1
# Just before a rush hour, so that there is something to see at once.
_START = datetime(2027, 1, 4, 6, 30, tzinfo=UTC)
_SLOWEST, _FASTEST = 0.01, 500.0


class City:
    def __init__(self, bids_per_s: float) -> None:
        self._day_s = _BIDS_A_DAY / min(_FASTEST, max(_SLOWEST, bids_per_s))
        self._refill = self._scaled(_REFILL_HOURS)
        terms = ChosenTerms(
            "air",
            refill=self._refill,
            deliver_within=self._scaled(_DELIVER_WITHIN_HOURS),
            edition=2,
        )
        self.campaign, self._lines = city_days(
            terms,
            seed=1,
            days=_DAYS,
            arrivals=_DAYS * _BIDS_A_DAY,
            undelivered=_UNDELIVERED,
            incomplete=_INCOMPLETE,
            start=_START,
        )

    @property
    def opening(self) -> str:
        return (
            f"A made-up city buys air readings for {_DAYS} days, each {self._day_s:.0f} s long.\n"
            f"A place is worth measuring again after {_REFILL_HOURS} hours, which here is "
            f"{self._refill}. Some winners never deliver."
        )

    async def live(self, gateway: Gateway) -> None:
        loop = asyncio.get_running_loop()
        began, awarded = loop.time(), set[str | None]()
        for line in self._lines:
            days = (to_ms(line.time or _START) - to_ms(_START)) / DAY_MS
            await asyncio.sleep(began + days * self._day_s - loop.time())
            if isinstance(line, Arrival):
                if isinstance(await gateway.bid(line), Award):
                    awarded.add(line.offer)
            elif line.offer in awarded:
                await gateway.deliver(line)

    def _scaled(self, hours: int) -> str:
        return format_duration_ms(round(1000 * self._day_s * hours / 24))
