"""A campaign's life: its phases, what moves it on, and what a bid meets in each."""

from enum import Enum, StrEnum, auto


class Phase(StrEnum):
    OBSERVING = "observing"
    COLLECTING = "collecting"
    BUILDING = "building"
    DECIDING = "deciding"
    DELIVERING = "delivering"
    """It takes no more bids, and waits for its open awards to end."""
    CLOSED = "closed"

    # These two only hide the phase that the campaign is in, for as long as it refuses bids.
    SCHEDULED = "scheduled"
    PAUSED = "paused"


class Trigger(Enum):
    SEEN_ENOUGH = auto()
    """The rule has observed its number of bids, or `observe_until` has come."""
    SEALED = auto()
    """The close, where bids are sealed."""
    BUILT = auto()
    LAST_BID_DECIDED = auto()
    """No bid is held, and the campaign is closing or the rule wants no more winners."""
    LAST_AWARD_ENDED = auto()


# A campaign starts as observing, collecting or deciding, according to its mechanism.
TRANSITIONS: dict[tuple[Phase, Trigger], Phase] = {
    (Phase.OBSERVING, Trigger.SEEN_ENOUGH): Phase.BUILDING,
    (Phase.OBSERVING, Trigger.LAST_BID_DECIDED): Phase.DELIVERING,
    (Phase.COLLECTING, Trigger.SEALED): Phase.BUILDING,
    (Phase.BUILDING, Trigger.BUILT): Phase.DECIDING,
    (Phase.BUILDING, Trigger.LAST_BID_DECIDED): Phase.DELIVERING,
    (Phase.DECIDING, Trigger.LAST_BID_DECIDED): Phase.DELIVERING,
    (Phase.DELIVERING, Trigger.LAST_AWARD_ENDED): Phase.CLOSED,
}


class Treatment(Enum):
    REFUSE = auto()
    """An error. The user may bid later."""
    DECIDE = auto()
    HOLD = auto()
    """The bid is stored, and decided later in its order of arrival."""
    TURN_AWAY = auto()
    """A rejection with the reason `closed`."""


ON_BID: dict[Phase, Treatment] = {
    Phase.SCHEDULED: Treatment.REFUSE,
    Phase.PAUSED: Treatment.REFUSE,
    Phase.OBSERVING: Treatment.DECIDE,
    Phase.COLLECTING: Treatment.HOLD,
    Phase.BUILDING: Treatment.HOLD,
    Phase.DECIDING: Treatment.DECIDE,
    Phase.DELIVERING: Treatment.TURN_AWAY,
    Phase.CLOSED: Treatment.TURN_AWAY,
}


def after(phase: Phase, trigger: Trigger) -> Phase:
    try:
        return TRANSITIONS[phase, trigger]
    except KeyError:
        raise AssertionError(f"{trigger.name} cannot happen while a campaign is {phase}") from None
