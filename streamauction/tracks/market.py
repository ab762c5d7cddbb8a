"""Routes as a campaign and its trace: who bids, how much, and what a cell is worth."""

from decimal import Context, Decimal
from math import ceil
from random import Random
from statistics import median

from streamauction.errors import StreamAuctionError
from streamauction.messages.campaign import Campaign
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX
from streamauction.messages.money import format_minor, from_minor, to_minor
from streamauction.places.costs import synthetic_cost
from streamauction.replay.trips import Terms, Trip
from streamauction.tracks.reading import Route
from streamauction.tracks.report import counted

_COST_PER_KM_MINOR = 50
# Even a user who stands still asks for something.
_LENGTH_KM_MIN = 0.3
# Tracks overlap, so a cell must be worth a few times its cost for more than the first to win.
_VALUE_OVER_COST = 4


def build_market(
    routes: dict[tuple[str, str | None], Route],
    terms: Terms,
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
    cost_per_km = from_minor(_COST_PER_KM_MINOR, decimals) if cost_per_km is None else cost_per_km
    trips, cell_costs, remarks = [], [], []
    for (user, offer), route in routes.items():
        if route.span_ms[0] is None and (terms.users_return or terms.budget_per_day):
            raise StreamAuctionError(f"{user} has a trip with no date, which this campaign needs")
        # Seeded by name, so that a track's bid does not depend on what else is imported.
        draw = Random(f"{seed}:{user}" + f":{offer}" * bool(offer)).random()
        length_km = max(route.length_km, _LENGTH_KM_MIN)
        cost = ceil(synthetic_cost(length_km, float(cost_per_km.scaleb(decimals)), draw))
        bid = cost if route.track.bid is None else to_minor(route.track.bid, decimals)
        cell_costs.append(bid / len(route.cells))
        amount, is_made_up = format_minor(bid, decimals), route.track.bid is None
        trips.append(Trip(user, offer, amount, route.cells, *route.span_ms, is_made_up))
    if made_up := sum(trip.is_bid_made_up for trip in trips):
        remarks.append(
            f"{'The' if made_up == len(trips) else f'{made_up:,} of the'} bids are synthetic: "
            f"log-normal around {cost_per_km:f} {currency} a kilometre, seed {seed}."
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
