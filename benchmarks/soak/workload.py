"""The campaigns of a soak, what its gateways send, and what its operator changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from random import Random
from typing import Any

GATEWAYS = ("north", "south")
CONFIRMER = "inspector"
DELIVER_WITHIN_S = 8

_ON_DELIVERY = {"deliver_within": f"{DELIVER_WITHIN_S}s"}
_REFILLING = {"refill": "5m"}
_KINDS = (
    {"mechanism": "tariff", **_REFILLING, **_ON_DELIVERY},
    {"mechanism": "online-smart", **_ON_DELIVERY},
    {"mechanism": "adaptive"},
    {"mechanism": "half-marginal", "confirmed_by": CONFIRMER, **_REFILLING, **_ON_DELIVERY},
    {"mechanism": "online-smart"},
    {"mechanism": "half-marginal"},
    {"mechanism": "tariff", **_REFILLING},
)
_RETURNING_USERS = 200
_BIDS_A_RAISE = 800

Json = dict[str, Any]


class Sequel(Enum):
    """What follows if the bid gets an award."""

    FULL_DELIVERY = auto()
    PARTIAL_DELIVERY = auto()
    RACE = auto()
    """A delivery at about the deadline."""
    WRONG_SENDER = auto()
    SILENCE = auto()
    VOID = auto()


_SEQUEL_WEIGHTS = (50, 20, 15, 3, 10, 2)


@dataclass(frozen=True)
class Visit:
    """One bid, and all that comes of it. It ends in one decision."""

    gateway: str
    bid: Json
    sequel: Sequel
    deliverer: str
    delivery: Json
    delay_s: float
    """From the award to its sequel or, in a race, from the deadline."""


@dataclass(frozen=True)
class Workload:
    """There are as many tasks as bids, so that users go on winning until the budget binds."""

    arrivals: int
    campaigns: int
    seed: int
    name: str = "soak"

    @property
    def _tasks(self) -> int:
        return max(10, self.arrivals // self.campaigns)

    def terms(self) -> Iterator[Json]:
        draw = Random(self.seed)
        for number in range(self.campaigns):
            values = [draw.randint(1, 10) for _ in range(self._tasks)]
            terms = _KINDS[number % len(_KINDS)] | {
                "campaign": f"{self.name}-{number}",
                "currency": "EUR",
                "expected_arrivals": self._tasks,
                "tasks": {f"t{task}": f"{value}.00" for task, value in enumerate(values)},
            }
            yield terms if number % 4 == 3 else terms | {"budget": f"{sum(values) // 4}.00"}

    def budgets(self, terms: Json) -> Iterator[tuple[float, str]]:
        """A cut and then raises, each with the number of answered bids at which it is due."""
        if "budget" in terms:
            steps = 2 + self._tasks // _BIDS_A_RAISE
            for step in range(1, steps + 1):
                budget = float(terms["budget"]) * 1.5 * (step / steps) ** 2
                yield self.arrivals * step / (steps + 1), f"{budget:.2f}"

    def visits(self) -> Iterator[Visit]:
        draw = Random(self.seed + 1)
        for number in range(self.arrivals):
            campaign = number % self.campaigns
            kind = _KINDS[campaign % len(_KINDS)]
            names = {"campaign": f"{self.name}-{campaign}", "user": f"u{number}"}
            if "refill" in kind:
                names |= {"user": f"u{draw.randrange(_RETURNING_USERS)}", "offer": f"o{number}"}
            tasks = [f"t{task}" for task in draw.sample(range(self._tasks), draw.randint(1, 4))]
            bid = names | {"bid": f"{len(tasks) * draw.uniform(0.3, 4):.2f}", "tasks": tasks}
            (sequel,) = draw.choices(list(Sequel), _SEQUEL_WEIGHTS)
            gateway, other = draw.sample(GATEWAYS, 2)
            deliverer = (
                other if sequel is Sequel.WRONG_SENDER else kind.get("confirmed_by", gateway)
            )
            if sequel is Sequel.PARTIAL_DELIVERY:
                tasks = draw.sample(tasks, draw.randrange(len(tasks)))
            delay_s = draw.triangular(-3, 1, 0) if sequel is Sequel.RACE else draw.uniform(0, 2.5)
            yield Visit(gateway, bid, sequel, deliverer, names | {"tasks": tasks}, delay_s)
