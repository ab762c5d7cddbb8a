"""`streamauction generate`."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamauction.cli.output import guard_output
from streamauction.cli.progress import Progress
from streamauction.printable import printable

if TYPE_CHECKING:
    from streamauction.messages.arrival import Arrival
    from streamauction.messages.campaign import Campaign

out_option = click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    required=True,
    metavar="DIR",
    help="Where to write campaign.json and arrivals.jsonl.",
)
seed_option = click.option(
    "--seed", type=click.IntRange(min=0), default=0, help="The same seed gives the same files."
)


def _arrivals_option(default: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    return click.option(
        "--arrivals", type=click.IntRange(min=1), default=default, help="How many users bid."
    )


@click.group()
def command() -> None:
    """Make a seeded campaign and trace."""


@command.command()
@out_option
@seed_option
@_arrivals_option(100)
@click.option("--name", default="uniform", help="The campaign's name.")
@click.option("--tasks", type=int, default=30, help="How many tasks there are.")
@click.option("--share", default=0.25, help="The share of the tasks that each user offers.")
@click.option("--values", nargs=2, default=("0", "40"), metavar="LOW HIGH", help="A task's value.")
@click.option("--bids", nargs=2, default=("5", "50"), metavar="LOW HIGH", help="A user's bid.")
def uniform(out: Path, arrivals: int, **setting: Any) -> None:
    """The paper's setting: random tasks, with uniform values and bids."""
    from streamauction.replay import generate

    _write(out, *generate.uniform(users=arrivals, **setting))


@command.command()
@out_option
@seed_option
@_arrivals_option(1000)
@click.option("--name", default="city", help="The campaign's name.")
@click.option("--cells", type=int, default=1200, help="The city's size, in H3 cells.")
@click.option("--cost-per-km", default=0.5, help="The median bid for a kilometre.")
def city(out: Path, **setting: Any) -> None:
    """A day's routes through a synthetic city, as H3 cells."""
    from streamauction.replay import generate

    _write(out, *generate.city(**setting))


def _write(out: Path, campaign: "Campaign", arrivals: "Iterator[Arrival]") -> None:
    from streamauction.files.market_folder import CAMPAIGN_FILE, TRACE_FILE, write_market

    for name in (CAMPAIGN_FILE, TRACE_FILE):
        guard_output(out / name)
    count = campaign.expected_arrivals
    with Progress() as progress:
        shown = progress.counting(arrivals, "arrivals", count)
        write_market(out, campaign, (arrival.encode() for arrival in shown))
    click.echo(printable(f"Wrote {count:,} arrivals and {len(campaign.tasks):,} tasks to {out}."))
