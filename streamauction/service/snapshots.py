"""When a campaign's state is stored whole, so that a start need not replay its history."""

from collections.abc import Iterable

from streamauction.auction.state import CampaignState
from streamauction.journal.codec import encode_snapshot

EVENTS_BETWEEN_MIN = 256
# A large state is stored less often, so that snapshots stay a small share of all that is written.
_BYTES_PER_EVENT = 50


def snapshots_of(states: Iterable[CampaignState]) -> dict[str, bytes]:
    """Of those that are open."""
    taken = filter(None, (state.snapshot() for state in states))
    return {snapshot.campaign: encode_snapshot(snapshot) for snapshot in taken}


class SnapshotSchedule:
    def __init__(self) -> None:
        self._due_at: dict[str, int] = {}
        """By open campaign, the number of the event that calls for the next one."""

    def follow(self, state: CampaignState, stored_number: int, size: int = 0) -> int:
        size = size or (len(state.live.terms) if state.live else 0)
        due_at = stored_number + max(EVENTS_BETWEEN_MIN, size // _BYTES_PER_EVENT)
        self._due_at[state.settings.campaign] = due_at
        return due_at

    def take_due(self, changed: Iterable[CampaignState]) -> dict[str, bytes]:
        snapshots: dict[str, bytes] = {}
        for state in changed:
            name = state.settings.campaign
            if state.live is None:
                self._due_at.pop(name, None)
            elif state.number >= (self._due_at.get(name) or self.follow(state, 0)):
                snapshots |= snapshots_of([state])
                self.follow(state, state.number, len(snapshots[name]))
        return snapshots
