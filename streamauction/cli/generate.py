"""`streamauction generate`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamauction.cli.market_options import (
    edition_option,
    out_option,
    seed_option,
    take_terms,
    terms_options,
)
from streamauction.cli.options import warn_if_untruthful
from streamauction.cli.output import guard_output
from streamauction.cli.progress import Progress
from streamauction.cli.terminal import say

if TYPE_CHECKING:
    from streamauction.messages.arrival import Arrival, Delivery
    from streamauction.messages.campaign import Campaign


@click.group()
def command() -> None:
    """Make a seeded campaign and trace."""


@command.command()
@out_option
@seed_option
@click.option("--arrivals", type=click.IntRange(min=1), default=100, help="How many users bid.")
@click.option("--name", default="uniform", help="The campaign's name.")
@click.option("--tasks", type=int, default=30, help="How many tasks there are.")
@click.option("--share", default=0.25, help="The share of the tasks that each user offers.")
@click.option("--values", nargs=2, default=("0", "40"), metavar="LOW HIGH", help="A task's value.")
@click.option("--bids", nargs=2, default=("5", "50"), metavar="LOW HIGH", help="A user's bid.")
@edition_option
def uniform(out: Path, arrivals: int, edition: int | None, **setting: Any) -> None:
    """The paper's setting: random tasks, with uniform values and bids."""
    from streamauction.replay import generate

    _write(out, arrivals, edition, *generate.uniform(users=arrivals, **setting))


@command.command()
@out_option
@seed_option
@click.option(
    "--arrivals", type=click.IntRange(min=1), help="How many bids.  [default: 1000 a day]"
)
@click.option("--name", default="city", help="The campaign's name.")
@click.option("--cells", type=int, default=1200, help="The city's size, in H3 cells.")
@click.option("--cost-per-km", default=0.5, help="The median bid for a kilometre.")
@terms_options
@click.option("--days", type=click.IntRange(min=1), help="Whole days, with nights and rush hours.")
@click.option("--users", type=click.IntRange(min=1), help="How many users return.  [default: 200]")
@click.option("--gateways", type=click.IntRange(min=1), help="Deal the users to so many senders.")
@click.option("--undelivered", type=float, metavar="SHARE", help="Trips that never deliver.")
@click.option("--incomplete", type=float, metavar="SHARE", help="Deliveries that miss a cell.")
def city(out: Path, arrivals: int | None, edition: int | None, **options: Any) -> None:
    """Trips through a synthetic city, as H3 cells."""
    from streamauction.replay import generate
    from streamauction.replay.city_days import city_days
    from streamauction.replay.trips import ChosenTerms

    setting = {key: value for key, value in options.items() if value is not None}
    terms = take_terms(setting)
    if "users" in setting and not terms.users_return:
        raise click.UsageError("Users return only with --refill or --mechanism tariff.")
    count = arrivals or 1000 * setting.get("days", 1)
    if terms == ChosenTerms(terms.name) and setting.keys() == {"seed", "cells", "cost_per_km"}:
        _write(out, count, edition, *generate.city(name=terms.name, arrivals=count, **setting))
    else:
        setting.setdefault("days", 1)
        _write(out, count, edition, *city_days(terms, arrivals=count, **setting))


def _write(
    out: Path,
    count: int,
    edition: int | None,
    campaign: "Campaign",
    lines: "Iterator[Arrival | Delivery]",
) -> None:
    from streamauction.replay.trips import CAMPAIGN_FILE, TRACE_FILE, write_market

    for name in (CAMPAIGN_FILE, TRACE_FILE):
        guard_output(out / name)
    campaign = campaign.model_copy(update={"edition": edition or 1})
    with Progress() as progress:
        shown = progress.counting(lines, "lines", None if campaign.deliver_within else count)
        write_market(out, campaign, (line.encode() for line in shown))
    say(f"Wrote {count:,} arrivals and {len(campaign.tasks):,} tasks to {out}.")
    warn_if_untruthful(campaign.mechanism)
