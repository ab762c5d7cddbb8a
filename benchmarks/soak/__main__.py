"""`python -m benchmarks.soak BROKER` exits with 1 if the checker finds anything."""

import asyncio
import signal
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import click

from benchmarks.soak.on_kafka import QUICK_NODES, OnKafka
from benchmarks.soak.on_mosquitto import OnMosquitto
from benchmarks.soak.run import soak
from benchmarks.soak.scene import Scene
from benchmarks.soak.workload import Workload
from tests.support.kafka_cluster import KafkaCluster


@click.command()
@click.argument("broker", type=click.Choice(["mqtt", "kafka"]))
@click.option("--arrivals", type=click.IntRange(min=1), default=100_000)
@click.option("--campaigns", type=click.IntRange(min=1), default=20)
@click.option("--faults", type=click.IntRange(min=0), default=200)
@click.option("--seed", default=0)
@click.option("--keep", type=click.Path(path_type=Path), help="A new folder to leave the logs in.")
def main(broker: str, faults: int, keep: Path | None, **sizes: int) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Or the brokers would run on.
    with ExitStack() as stack:
        folder = (keep or Path(stack.enter_context(TemporaryDirectory()), "soak")).resolve()
        folder.mkdir(parents=True)
        if broker == "kafka":
            cluster = stack.enter_context(KafkaCluster(folder, QUICK_NODES)).start()
            scene: Scene = OnKafka(folder, cluster)
        else:
            scene = OnMosquitto(folder)
        outcome = asyncio.run(soak(stack.enter_context(scene), Workload(**sizes), faults))
    print(outcome)
    raise SystemExit(bool(outcome.findings))


if __name__ == "__main__":
    main()
