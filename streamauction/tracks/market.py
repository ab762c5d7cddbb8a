"""Routes as a campaign and its trace: who bids, how much, and what a cell is worth."""

import re
from collections import Counter
from dataclasses import dataclass
from decimal import Context, Decimal
from math import ceil
from os.path import commonpath
from pathlib import Path
from random import Random
from statistics import median
from typing import Self

from streamauction.errors import StreamAuctionError
from streamauction.files.source import stem_of
from streamauction.messages.campaign import Campaign
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX, NAME_CHARACTERS_MAX
from streamauction.messages.moments import format_ms
from streamauction.messages.money import currency_decimals, format_minor, from_minor, to_minor
from streamauction.printable import counted
from streamauction.replay.trips import ChosenTerms, Trip, synthetic_cost
from streamauction.tracks.reading import Route

_COST_PER_KM_MINOR = 50
# Even a user who stands still asks for something.
_LENGTH_KM_MIN = 0.3
# Tracks overlap, so a cell must be worth a few times its cost for more than the first to win.
_VALUE_OVER_COST = 4
_is_a_date = re.compile(r"(19|20)\d\d([-_.]?\d\d){0,2}|\.\.").fullmatch


@dataclass(frozen=True)
class Asking:
    """What people ask for a route, where its file does not say."""

    currency: str
    decimals: int
    cost_per_km: Decimal
    seed: int

    @classmethod
    def of(cls, currency: str, decimals: int, cost_per_km: Decimal | None, seed: int) -> Self:
        if cost_per_km is None:
            digits = currency_decimals(currency)
            cost_per_km = from_minor(_COST_PER_KM_MINOR, decimals if digits is None else digits)
        return cls(currency, decimals, cost_per_km, seed)

    def __str__(self) -> str:
        return (
            f"log-normal around {self.cost_per_km:f} {self.currency} a kilometre, seed {self.seed}"
        )

    def bid_of(self, user: str, offer: str | None, route: Route, share: float = 1) -> int:
        """In minor units. A made-up bid is for a `share` of the route."""
        if route.track.bid is not None:
            return to_minor(route.track.bid, self.decimals)
        # Seeded by name, so that a track's bid does not depend on what else is imported.
        draw = Random(f"{self.seed}:{user}" + f":{offer}" * bool(offer)).random()
        length_km = max(share * route.length_km, _LENGTH_KM_MIN)
        return ceil(synthetic_cost(length_km, float(self.cost_per_km.scaleb(self.decimals)), draw))


def build_market(
    routes: dict[tuple[str, str | None], Route],
    terms: ChosenTerms,
    *,
    seed: int,
    cost_per_km: Decimal | None,
    cell_value: Decimal | None,
) -> tuple[Campaign, list[Trip], list[str]]:
    """Takes routes by user and offer. Gives the trips in order of time, and what was assumed."""
    cells = sorted({cell for route in routes.values() for cell in route.cells})
    if len(cells) > CAMPAIGN_TASKS_MAX:
        limit = f"the limit is {CAMPAIGN_TASKS_MAX:,}; lower --resolution"
        raise StreamAuctionError(f"the tracks cross {len(cells):,} cells, and {limit}")
    decimals, currency = terms.decimals(), terms.currency.upper()
    asking = Asking.of(currency, decimals, cost_per_km, seed)
    trips, cell_costs, remarks = [], [], []
    for (user, offer), route in routes.items():
        if route.span_ms[0] is None and (terms.users_return or terms.budget_per_day):
            raise StreamAuctionError(f"{user} has a trip with no date, which this campaign needs")
        bid = asking.bid_of(user, offer, route)
        cell_costs.append(bid / len(route.cells))
        amount, is_made_up = format_minor(bid, decimals), route.track.bid is None
        trips.append(Trip(user, offer, amount, route.cells, *route.span_ms, is_made_up))
    if made_up := sum(trip.is_bid_made_up for trip in trips):
        remarks.append(
            f"{'The' if made_up == len(trips) else f'{made_up:,} of the'} bids are synthetic: "
            f"{asking}."
        )
    if cell_value is None:
        rounded = Context(prec=2).create_decimal(ceil(_VALUE_OVER_COST * median(cell_costs)))
        cell_value = from_minor(max(1, int(rounded)), decimals)
        remarks.append(
            f"A cell's value is assumed: {cell_value:f} {currency}, about {_VALUE_OVER_COST} times "
            "the median bid for a cell."
        )
    trips.sort(key=lambda trip: (trip.start_ms is None, trip.start_ms))
    description = " ".join([f"Imported from {counted(len(trips), 'GPS track')}.", *remarks])
    last_ms = trips[-1].start_ms or 0
    campaign = terms.campaign(dict.fromkeys(cells, cell_value), description, len(trips), last_ms)
    return campaign, trips, remarks


def by_bidder(routes: list[Route], users_return: bool) -> dict[tuple[str, str | None], Route]:
    files = {path: (path.absolute().parent, stem_of(path)) for path in {r.path for r in routes}}
    root = commonpath([folder for folder, _ in files.values()])
    files_using = Counter(name for name, _ in {(r.track.name, r.path) for r in routes})
    bidders: dict[tuple[str, str | None], Route] = {}
    wanted: list[tuple[str, str]] = []
    for route in routes:
        track, (folder, file) = route.track, files[route.path]
        # A folder names a person, unless a column does.
        folders = [stem_of(Path(p), whole=True) for p in folder.relative_to(root).parts]
        folders = [] if track.owner else [name for name in folders if not _is_a_date(name)]
        needs_file = not track.name or files_using[track.name] > 1
        name = "/".join(filter(None, [*folders, file * needs_file, track.name])) or "track"
        if users_return:
            user = track.owner or [*folders, file if track.owner is None else name][0] or name
            # Named by its start, a trip is the same offer in every import.
            wanted.append((user[:NAME_CHARACTERS_MAX], format_ms(route.span_ms[0] or 0)))
        else:
            wanted.append(("", name[: NAME_CHARACTERS_MAX - 10]))
    uses, numbers = Counter(wanted), Counter[tuple[str, str]]()
    for (user, stem), route in zip(wanted, routes, strict=True):
        name = stem
        while uses[user, stem] > 1 and uses[user, name]:
            numbers[user, stem] += 1
            name = f"{stem}-{numbers[user, stem]}"
        bidders[(user, name) if users_return else (name, None)] = route
    return bidders
