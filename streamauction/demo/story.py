"""Four bids, one of them a lie. Every outcome that is told is the auctioneer's own answer."""

from collections.abc import Callable
from typing import NamedTuple

from streamauction.client import Gateway
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.campaign import Campaign
from streamauction.messages.replies import Award

_DELIVER_WITHIN_S = 3
_VALUES = {"park": "10.00", "school": "8.00", "station": "6.00"}
CAMPAIGN = Campaign.model_validate(
    {
        "campaign": "noise",
        "currency": "EUR",
        "edition": 2,
        "mechanism": "half-marginal",
        "deliver_within": f"{_DELIVER_WITHIN_S}s",
        "tasks": _VALUES,
    }
)
_OPENING = f"""\
A town wants the noise measured in three places. To it, a reading is worth:
{", ".join(f"{place} {value}" for place, value in _VALUES.items())} (EUR).
People with phones bid: they name places, and the least that they would accept.
Here the town offers half of what a reading is worth, and pays when it arrives."""


class _Person(NamedTuple):
    name: str
    asks: str
    promises: list[str]
    measures: list[str]


_PEOPLE = (
    _Person("cyclist", "3.00", ["park"], ["park"]),
    _Person("driver", "9.00", ["school"], ["school"]),
    _Person("liar", "0.01", ["school", "station"], []),
    _Person("walker", "4.00", ["school", "station"], ["school", "station"]),
)


async def tell(say: Callable[[str], None], gateway: Gateway) -> None:
    say(_OPENING)
    for person in _PEOPLE:
        say(f"\nThe {person.name} asks {person.asks} for the {' and the '.join(person.promises)}.")
        await _follow(person, say, gateway)


async def _follow(person: _Person, say: Callable[[str], None], gateway: Gateway) -> None:
    names = {"campaign": CAMPAIGN.campaign, "user": person.name}
    bid = Arrival.model_validate(names | {"bid": person.asks, "tasks": person.promises})
    award = await gateway.bid(bid)
    if not isinstance(award, Award):
        say("  Loses: that is more than the town offers.")
        return
    say(f"  Wins: {award.payment} is set aside, for a delivery within {_DELIVER_WITHIN_S} seconds.")
    if person.measures:
        decision = await gateway.deliver(
            Delivery.model_validate(names | {"tasks": person.measures})
        )
    else:
        decision = await gateway.submit(bid)  # A repeat, which waits for the award to end.
    if decision.accepted:
        say(f"  Delivers, and is paid {decision.payment}.")
    else:
        say("  Delivers nothing in time, and is paid nothing. The places are open again.")
