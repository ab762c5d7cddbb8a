"""`streamauction demo`."""

from collections.abc import Awaitable, Callable
from functools import partial
from pathlib import Path

import click

from streamauction.cli.serve import http_option


@click.command("demo")
@click.option("--watch", is_flag=True, help="Play three days of a city on the status page.")
@click.option("--phone", is_flag=True, help="Be the rider: walk on the phone page, and get paid.")
@click.option(
    "--rate",
    type=click.FloatRange(min=0, min_open=True),
    default=16,
    help="With --watch: bids a second on average, up to 500. A day has 960.",
)
@http_option
def command(watch: bool, phone: bool, rate: float, http: str | None) -> None:
    """Run a broker, the auctioneer, a gateway and a payer, with a liar among the bidders."""
    from tempfile import TemporaryDirectory

    from streamauction.brokers.embedded import embedded_broker
    from streamauction.monitoring.logs import configure_logs
    from streamauction.service.process import run_until_signalled

    if watch and phone:
        raise click.UsageError("Give --watch or --phone, not both.")
    main: Callable[[str, Path], Awaitable[None]]
    main = partial(_ride, http) if phone else partial(_play, rate if watch else None, http)
    configure_logs("error")
    with TemporaryDirectory(prefix="streamauction-") as data, embedded_broker() as url:
        run_until_signalled(lambda: main(url, Path(data)))


async def _play(rate: float | None, http: str | None, url: str, data: Path) -> None:
    """The city at this rate or, with none, the story of four bids."""
    import asyncio

    from streamauction.concurrency import first_to_end
    from streamauction.demo import story
    from streamauction.demo.city import City
    from streamauction.demo.stage import Stage
    from streamauction.web.server import status_port

    city = City(rate) if rate else None
    stage = Stage(url, data, city.campaign if city else story.CAMPAIGN)

    async def play() -> None:
        status = await stage.play(city.live if city else partial(story.tell, click.echo))
        click.echo(
            f"\nIn all, {status.spend} EUR bought readings worth {status.spend + status.utility}.\n"
            f"Broken promises of {status.lapsed} were not paid.\n"
            "The payer received every decision once, and its total matches the auctioneer's."
        )
        if city:
            click.echo("The page stays up until Ctrl-C.")
            await asyncio.Event().wait()
        click.echo("All of it went through a real MQTT broker. For more, add --phone or --watch.")

    async with status_port(stage.service, http if city else "off") as page:
        if city:
            click.echo(city.opening)
        if page:
            click.echo(f"Watch at {page}")
        await first_to_end(stage.serve(), play())


async def _ride(http: str | None, url: str, data: Path) -> None:
    from shlex import quote

    from streamauction.demo.phone import Programme
    from streamauction.web.server import status_port

    programme = Programme(url, data)
    async with status_port(programme.service, http) as page:

        def tell(link: str) -> None:
            click.echo(
                "A made-up town buys noise readings, and has invited you. Open this link:\n\n"
                f"  {link}\n\n"
                "Press Start riding, and click on the map to walk. No microphone is used.\n"
                "In `noise` prices are public. In `survey`, under ONLINE-SMART, you bid once.\n"
            )
            if page:
                click.echo(f"The town watches at {page}")
            click.echo(
                "For the map of what it has bought from you, run in another terminal:\n\n"
                f"  streamauction gateway export noise --data {quote(str(data))} --out map.html\n\n"
                "It runs on this machine alone until Ctrl-C, and keeps nothing."
            )

        await programme.run(tell)
