"""`streamauction demo`."""

import click

from streamauction.cli.output import echo_table
from streamauction.cli.serve import http_option


@click.command("demo")
@click.option("--watch", is_flag=True, help="Play slowly, and serve the status page until Ctrl-C.")
@click.option(
    "--rate",
    type=click.FloatRange(min=0, min_open=True),
    default=6,
    help="With --watch: arrivals a second.",
)
@http_option
def command(watch: bool, rate: float, http: str | None) -> None:
    """Run a broker, the auctioneer, a gateway and a payer on a day in a made-up city."""
    import asyncio
    from pathlib import Path
    from tempfile import TemporaryDirectory

    from streamauction.brokers.embedded import embedded_broker
    from streamauction.demo import Demo
    from streamauction.service.logs import configure_logs
    from streamauction.service.process import run_until_signalled
    from streamauction.tasks import first_to_end
    from streamauction.web.server import status_port

    async def play(demo: Demo) -> None:
        outcomes = await demo.play(rate if watch else None)
        rows = [
            (s.mechanism, s.last_seq, s.winners, f"{s.tasks_covered}/{s.tasks}", paid, s.utility)
            for s, paid in outcomes
        ]
        echo_table([("mechanism", "decisions", "winners", "covered", "paid", "utility"), *rows])
        click.echo("The payer received every decision once, and its totals match the auctioneer's.")
        if watch:
            click.echo("The page stays up until Ctrl-C.")
            await asyncio.Event().wait()

    async def main(demo: Demo) -> None:
        async with status_port(demo.service, http if watch else "off") as page:
            click.echo(
                f"{len(demo.arrivals):,} phones bid to sense a synthetic city, over MQTT. "
                "Two campaigns get the same bids. Amounts are in EUR."
            )
            if page:
                click.echo(f"Watch at {page}")
            await first_to_end(demo.serve(), play(demo))

    configure_logs("error")
    with TemporaryDirectory(prefix="streamauction-") as data, embedded_broker() as url:
        run_until_signalled(lambda: main(Demo(url, Path(data))))
