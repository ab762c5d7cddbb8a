"""Routes as a campaign and its arrivals."""

from collections import Counter
from dataclasses import dataclass
from decimal import Context, Decimal
from math import ceil
from random import Random
from statistics import median

from pydantic_core import to_json

from streamauction.errors import StreamAuctionError
from streamauction.messages.campaign import Campaign
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX, NAME_CHARACTERS_MAX
from streamauction.messages.moments import format_ms
from streamauction.messages.money import currency_decimals, format_minor, from_minor, to_minor
from streamauction.messages.parsing import validate
from streamauction.places.costs import synthetic_cost
from streamauction.tracks.reading import Route
from streamauction.tracks.report import counted

_COST_PER_KM_MINOR = 50
# Even a user who stands still asks for something.
_LENGTH_KM_MIN = 0.3
# Tracks overlap, so a cell must be worth a few times its cost for more than the first to win.
_VALUE_OVER_COST = 4
# With fewer tracks, observing a third of them could leave nobody worth buying.
_TRACKS_TO_OBSERVE_MIN = 6
_TWO_DIGITS = Context(prec=2)


@dataclass(frozen=True)
class Terms:
    name: str
    currency: str
    seed: int = 0
    cell_value: Decimal | None = None
    cost_per_km: Decimal | None = None
    budget: Decimal | None = None
    mechanism: str | None = None

    def decimals(self) -> int:
        decimals = currency_decimals(self.currency.upper())
        if decimals is None:
            raise StreamAuctionError(f"--currency: {self.currency} is not an ISO 4217 currency")
        return decimals


@dataclass(frozen=True)
class Market:
    campaign: Campaign
    arrivals: list[bytes]
    """In order of time. Tracks that have none come last."""
    remarks: list[str]


def build_market(routes: list[Route], terms: Terms) -> Market:
    cells = {cell for route in routes for cell in route.cells}
    if len(cells) > CAMPAIGN_TASKS_MAX:
        raise StreamAuctionError(
            f"the tracks cross {len(cells):,} cells, and the limit is {CAMPAIGN_TASKS_MAX:,}; "
            "lower --resolution"
        )
    decimals, currency = terms.decimals(), terms.currency.upper()
    cost_per_km = terms.cost_per_km
    if cost_per_km is None:
        cost_per_km = from_minor(_COST_PER_KM_MINOR, decimals)
    users = dict(zip(_user_names(routes), routes, strict=True))
    bids = {
        user: _synthetic_bid(user, route, float(cost_per_km.scaleb(decimals)), terms.seed)
        if route.bid is None
        else to_minor(route.bid, decimals)
        for user, route in users.items()
    }
    remarks = []
    if synthetic := sum(route.bid is None for route in routes):
        share = "The bids" if synthetic == len(routes) else f"{synthetic:,} of the bids"
        remarks.append(
            f"{share} are synthetic: log-normal around {cost_per_km:f} {currency} a kilometre, "
            f"seed {terms.seed}."
        )
    value = terms.cell_value
    if value is None:
        cell_cost = median(bids[user] / len(route.cells) for user, route in users.items())
        rounded = _TWO_DIGITS.create_decimal(ceil(_VALUE_OVER_COST * cell_cost))
        value = from_minor(max(1, int(rounded)), decimals)
        remarks.append(
            f"A cell's value is assumed: {value:f} {currency}, about {_VALUE_OVER_COST} times "
            "the median bid for a cell."
        )
    fields = {
        "campaign": terms.name,
        "currency": currency,
        "mechanism": terms.mechanism,
        "expected_arrivals": len(routes),
        "observe": 0 if len(routes) < _TRACKS_TO_OBSERVE_MIN else None,
        "budget": terms.budget,
        "description": " ".join([f"Imported from {counted(len(routes), 'GPS track')}.", *remarks]),
        "tasks": dict.fromkeys(sorted(cells), value),
    }
    campaign = validate(Campaign, {key: v for key, v in fields.items() if v is not None})
    order = sorted(users, key=lambda user: (users[user].start_ms is None, users[user].start_ms))
    arrivals = [
        _arrival(terms.name, user, format_minor(bids[user], decimals), users[user])
        for user in order
    ]
    return Market(campaign, arrivals, remarks)


def _synthetic_bid(user: str, route: Route, cost_per_km_minor: float, seed: int) -> int:
    # Seeded by name, so that a track's bid does not depend on what else is imported.
    draw = Random(f"{seed}:{user}").random()
    return ceil(synthetic_cost(max(route.length_km, _LENGTH_KM_MIN), cost_per_km_minor, draw))


def _arrival(campaign: str, user: str, bid: str, route: Route) -> bytes:
    fields: dict[str, object] = {"campaign": campaign, "user": user, "bid": bid}
    if route.bid is None:
        fields["synthetic_bid"] = True
    if route.start_ms is not None:
        fields["time"] = format_ms(route.start_ms).replace(".000Z", "Z")
    return to_json(fields | {"tasks": route.cells})


def _user_names(routes: list[Route]) -> list[str]:
    """A user bids once, so tracks that share a name get their file's name or a number too."""
    files_using = Counter(name for name, _ in {(route.name, route.file) for route in routes})
    stems = [
        (
            f"{route.file}/{route.name}"
            if route.name and files_using[route.name] > 1
            else route.name or route.file or "track"
        )[: NAME_CHARACTERS_MAX - 10]
        for route in routes
    ]
    uses, taken = Counter(stems), set(stems)
    numbers: Counter[str] = Counter()
    names = []
    for stem in stems:
        name = stem
        while uses[stem] > 1 and name in taken:
            numbers[stem] += 1
            name = f"{stem}-{numbers[stem]}"
        taken.add(name)
        names.append(name)
    return names
