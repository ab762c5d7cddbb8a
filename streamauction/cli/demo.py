"""`streamauction demo`."""

import click

from streamauction.cli.serve import http_option


@click.command("demo")
@click.option("--watch", is_flag=True, help="Play three days of a city on the status page.")
@click.option(
    "--rate",
    type=click.FloatRange(min=0, min_open=True),
    default=16,
    help="With --watch: bids a second on average, up to 500. A day has 960.",
)
@http_option
def command(watch: bool, rate: float, http: str | None) -> None:
    """Run a broker, the auctioneer, a gateway and a payer, with a liar among the bidders."""
    import asyncio
    from functools import partial
    from pathlib import Path
    from tempfile import TemporaryDirectory

    from streamauction.brokers.embedded import embedded_broker
    from streamauction.concurrency import first_to_end
    from streamauction.demo import story
    from streamauction.demo.city import City
    from streamauction.demo.stage import Stage
    from streamauction.monitoring.logs import configure_logs
    from streamauction.service.process import run_until_signalled
    from streamauction.web.server import status_port

    city = City(rate) if watch else None

    async def play(stage: Stage) -> None:
        status = await stage.play(city.live if city else partial(story.tell, click.echo))
        click.echo(
            f"\nIn all, {status.spend} EUR bought readings worth {status.spend + status.utility}.\n"
            f"Broken promises of {status.lapsed} were not paid.\n"
            "The payer received every decision once, and its total matches the auctioneer's."
        )
        if city:
            click.echo("The page stays up until Ctrl-C.")
            await asyncio.Event().wait()
        click.echo("All of it went through a real MQTT broker. For a whole city, add --watch.")

    async def main(stage: Stage) -> None:
        async with status_port(stage.service, http if city else "off") as page:
            if city:
                click.echo(city.opening)
            if page:
                click.echo(f"Watch at {page}")
            await first_to_end(stage.serve(), play(stage))

    configure_logs("error")
    campaign = city.campaign if city else story.CAMPAIGN
    with TemporaryDirectory(prefix="streamauction-") as data, embedded_broker() as url:
        run_until_signalled(lambda: main(Stage(url, Path(data), campaign)))
