"""A campaign's phases, and what an arrival meets in each.

scheduled ─ opens_at ─┬─ observing ── enough seen, or observe_until ── building ── deciding ─┐
                      ├─ deciding (online rules that observe nobody) ────────────────────────┤
                      └─ collecting (sealed bids) ── close or closes_at ── building ─────────┤
            closed ── close, closes_at, or the rule wants no more; then every held bid ──────┘
"""

from enum import Enum, StrEnum, auto


class Phase(StrEnum):
    SCHEDULED = "scheduled"
    OBSERVING = "observing"
    COLLECTING = "collecting"
    BUILDING = "building"
    DECIDING = "deciding"
    CLOSED = "closed"


class Treatment(Enum):
    REFUSE = auto()
    """An error. The user may bid later."""
    DECIDE = auto()
    HOLD = auto()
    """The bid is stored, and decided later in its order of arrival."""
    TURN_AWAY = auto()
    """A rejection with the reason `closed`."""


ON_ARRIVAL: dict[str, Treatment] = {
    Phase.SCHEDULED: Treatment.REFUSE,
    Phase.OBSERVING: Treatment.DECIDE,
    Phase.COLLECTING: Treatment.HOLD,
    Phase.BUILDING: Treatment.HOLD,
    Phase.DECIDING: Treatment.DECIDE,
    Phase.CLOSED: Treatment.TURN_AWAY,
}
