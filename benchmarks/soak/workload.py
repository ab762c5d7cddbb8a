"""The campaigns of a soak, and what its gateways send."""

from collections.abc import Iterator
from dataclasses import dataclass
from random import Random
from typing import Any

from streamauction import Arrival, Decision
from streamauction.client import Gateway

GATEWAYS = ("north", "south")
_MECHANISMS = ("half-marginal", "online-smart", "adaptive")

Json = dict[str, Any]


@dataclass(frozen=True)
class Visit:
    """All that one user does in one campaign. It ends in one decision."""

    gateway: str
    bid: Json

    async def play(self, gateway: Gateway) -> Decision:
        return await gateway.submit(Arrival(**self.bid))


@dataclass(frozen=True)
class Workload:
    """There are as many tasks as bids, so that users go on winning until the budget binds."""

    arrivals: int
    campaigns: int
    seed: int

    @property
    def _tasks(self) -> int:
        return max(10, self.arrivals // self.campaigns)

    def terms(self) -> Iterator[Json]:
        draw = Random(self.seed)
        for number in range(self.campaigns):
            values = [draw.randint(1, 10) for _ in range(self._tasks)]
            terms = {
                "campaign": f"soak-{number}",
                "currency": "EUR",
                "mechanism": _MECHANISMS[number % len(_MECHANISMS)],
                "expected_arrivals": self._tasks,
                "tasks": {f"t{task}": f"{value}.00" for task, value in enumerate(values)},
            }
            yield terms if number % 4 == 3 else terms | {"budget": f"{sum(values) // 4}.00"}

    def visits(self) -> Iterator[Visit]:
        draw = Random(self.seed + 1)
        for number in range(self.arrivals):
            tasks = draw.sample(range(self._tasks), draw.randint(1, 4))
            bid = {
                "campaign": f"soak-{number % self.campaigns}",
                "user": f"u{number}",
                "bid": f"{len(tasks) * draw.uniform(0.3, 4):.2f}",
                "tasks": [f"t{task}" for task in tasks],
            }
            yield Visit(draw.choice(GATEWAYS), bid)
