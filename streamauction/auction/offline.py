"""A campaign run in memory, where arrivals bring their own clock and slow steps run in line."""

from streamauction.auction.entries import Entry
from streamauction.auction.machine import Machine
from streamauction.auction.market import ValueFunction
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival
from streamauction.messages.campaign import Campaign
from streamauction.messages.limits import SEALED_BIDS_MAX
from streamauction.messages.moments import to_ms


class OfflineRun:
    """Each method returns the entries that it caused. Those with a `seq` are decisions."""

    def __init__(self, campaign: Campaign, value: ValueFunction | None = None) -> None:
        self._fresh: list[Entry] = []
        self._fingerprints: dict[str, int] = {}
        self.machine = Machine.prepare(campaign, self._keep, value)
        self._name = campaign.campaign
        self._now_ms: int | None = None

    def submit(self, arrival: Arrival) -> list[Entry]:
        """A repeat causes nothing. An arrival with no time comes when the one before it did."""
        if arrival.campaign != self._name:
            raise RefusedError(
                "unknown_campaign",
                f"the campaign is {self._name!r}, not {arrival.campaign!r}",
                arrival.campaign,
                arrival.user,
            )
        if arrival.time is not None:
            now_ms = self._now_ms = to_ms(arrival.time)
        else:
            now_ms = max(self._now_ms or 0, self.machine.standing.opens_ms or 0)
        self.machine.submit(arrival, "", now_ms, self._fingerprints.get(arrival.user))
        return self._caused()

    def close(self) -> list[Entry]:
        self.machine.close(self._now_ms or 0)
        return self._caused()

    def _caused(self) -> list[Entry]:
        machine = self.machine
        while step := machine.slow_step():
            machine.adopt(step())
            machine.settle(SEALED_BIDS_MAX)
        fresh, self._fresh = self._fresh, []
        return fresh

    def _keep(self, entry: Entry) -> None:
        if entry.user is not None:
            self._fingerprints[entry.user] = entry.fingerprint
        self._fresh.append(entry)
