"""A broker's no to single messages, which says nothing against the others."""

from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

from streamauction.brokers.interface import BrokerError


class Ground(Enum):
    BUSY = auto()
    """The same message may be taken later."""
    TOO_LARGE = auto()
    DENIED = auto()


class Refusal(NamedTuple):
    ground: Ground
    cause: str


class NotTakenError(BrokerError):
    """Some messages of one `Channel.send` were refused, and the broker took the rest."""

    def __init__(self, refusals: Mapping[int, Refusal]) -> None:
        super().__init__(refusals[min(refusals)].cause)
        self.refusals = refusals
        """By each message's place in the call."""
