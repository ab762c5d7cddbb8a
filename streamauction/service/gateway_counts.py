"""What each gateway has done, under a bounded number of names."""

from collections import Counter
from dataclasses import dataclass, field

OTHERS = "(others)"
NAMES_MAX = 500
# On Kafka anybody can make names up. Those that are only refused must leave room for real ones.
REFUSED_NAMES_MAX = 100


@dataclass(slots=True)
class Counts:
    bids: int = 0
    awards: int = 0
    deliveries: int = 0
    lapses: int = 0
    errors: Counter[str] = field(default_factory=Counter)


class GatewayCounts(dict[str, Counts]):
    """Looking a gateway up gives it counts of its own, while there is room."""

    def __init__(self) -> None:
        super().__init__()
        self._first_refused = 0

    def __missing__(self, gateway: str) -> Counts:
        return self.setdefault(gateway if len(self) < NAMES_MAX else OTHERS, Counts())

    def count_error(self, gateway: str, code: str) -> None:
        if gateway not in self:
            self._first_refused += 1
            if self._first_refused > REFUSED_NAMES_MAX:
                gateway = OTHERS
        self[gateway].errors[code] += 1
