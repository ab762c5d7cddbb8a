"""Checks that a restart from a stored snapshot would lead to the state that the events give."""

from typing import Any

from msgspec import to_builtins

from streamauction.auction.events import Event
from streamauction.auction.state import CampaignState, Snapshot
from streamauction.journal.codec import decode_snapshot, encode_snapshot


class Restart:
    def __init__(self, snapshot: Snapshot) -> None:
        self._number = snapshot.number
        self._state = CampaignState.restore(snapshot)

    def follow(self, event: Event) -> None:
        if event.number > self._number:
            self._state.replay(event)

    def fault_beside(self, recomputed: CampaignState) -> str | None:
        """After the last event."""
        if recomputed.number < self._number:
            return f"entry {recomputed.number + 1} is missing, as the snapshot shows"
        now_ms = max(self._state.now_ms, recomputed.now_ms)
        stored, expected = _contents(self._state, now_ms), _contents(recomputed, now_ms)
        for part in expected.keys() | stored.keys():
            if stored.get(part) != expected.get(part):
                return f"the snapshot after entry {self._number} differs from the events ({part})"
        return None


def _contents(state: CampaignState, now_ms: int) -> dict[str, Any]:
    """Without what time alone changes, as time also passes between events."""
    snapshot = state.snapshot()
    if snapshot is None:
        return {"totals": state.totals}
    copy = decode_snapshot(encode_snapshot(snapshot))
    copy.bidding.account.usage.held("", now_ms)
    copy.bidding.history = []  # The status page's, which no event makes.
    return {"terms and limits": copy.outline, "totals": copy.totals, **to_builtins(copy.bidding)}
