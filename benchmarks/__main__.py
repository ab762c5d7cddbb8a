"""`python -m benchmarks [SECTION...]` measures speed and growth, each beside its baseline."""

import asyncio
import inspect
import sys
from functools import partial
from pathlib import Path

import click

from benchmarks import growth, live, offline, stalls
from benchmarks.plan import Plan

SECTIONS = {
    "mqtt": live.mqtt,
    "kafka": live.kafka,
    "replay": offline.replay,
    "latency-mqtt": partial(live.latency, broker="mqtt"),
    "latency-kafka": partial(live.latency, broker="kafka"),
    "faststream": live.faststream,
    "instances": live.two_instances,
    "smart": offline.sealed,
    "stalls-mqtt": partial(stalls.longest_waits, broker="mqtt"),
    "stalls-kafka": partial(stalls.longest_waits, broker="kafka"),
    "quotes-mqtt": partial(stalls.behind_quotes, broker="mqtt"),
    "quotes-kafka": partial(stalls.behind_quotes, broker="kafka"),
    "lookup-mqtt": partial(stalls.beside_lookups, broker="mqtt"),
    "lookup-kafka": partial(stalls.beside_lookups, broker="kafka"),
    "tenfold": growth.tenfold,
    "age-mqtt": partial(growth.age, broker="mqtt"),
    "age-kafka": partial(growth.age, broker="kafka"),
    "million-mqtt": partial(growth.million, broker="mqtt"),
    "million-kafka": partial(growth.million, broker="kafka"),
    "overload-mqtt": partial(growth.overload, broker="mqtt"),
    "overload-kafka": partial(growth.overload, broker="kafka"),
    "isolation": growth.isolation,
}


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(list(SECTIONS)))
@click.option("--runs", type=click.IntRange(min=1), default=3, help="Report the median of these.")
@click.option("--scale", default=1.0, help="The share of the full number of arrivals.")
@click.option(
    "--market",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with the market for `smart`, in place of generated bus routes.",
)
@click.option(
    "--quix-python",
    default=sys.executable,
    help="A Python that has Quix Streams, which would hold this one's libraries back.",
)
def main(
    sections: tuple[str, ...], runs: int, scale: float, market: Path | None, quix_python: str
) -> None:
    for section in sections or SECTIONS:
        running = SECTIONS[section](Plan(runs, scale, market, quix_python))
        if inspect.iscoroutine(running):
            asyncio.run(running)


main()
