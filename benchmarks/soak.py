"""`python -m benchmarks.soak BROKER` kills the service at random under load, and counts."""

import asyncio
import time
from collections import defaultdict
from contextlib import closing
from random import Random

import click
from pydantic_core import from_json

from benchmarks.load import Load
from benchmarks.stage import Contender, Stage, ours, stage_on
from streamauction import Arrival, Auction, Decision
from streamauction.books.ledger import arrival_rows
from streamauction.brokers.registry import broker_for
from streamauction.client import Gateway
from streamauction.client.sender import WINDOW


async def soak(stage: Stage, arrivals: int, campaigns: int, kills: int, seed: int) -> str:
    """Raises if any arrival is lost, changed or out of sequence, or paid otherwise than offline."""
    load = Load("soak", arrivals, campaigns, tasks=600, mechanisms=("online-smart", "adaptive"))
    heard: dict[str, bytes] = {}
    answers: list[Decision] = []
    repeats = 0
    async with ours(stage) as contender:
        await contender.open(load)

        async def listen() -> None:
            nonlocal repeats
            while len(heard) < arrivals:
                for reply in await contender.channel.receive():
                    key = from_json(reply.payload)["id"]
                    repeats += key in heard
                    assert heard.setdefault(key, reply.payload) == reply.payload, "one changed"

        started = time.monotonic()
        async with Gateway(contender.settings, "soak") as gateway, asyncio.TaskGroup() as group:
            bids = (Arrival.model_validate_json(message.body) for message in load.messages())

            async def submit() -> None:
                for bid in bids:
                    answers.append(await gateway.submit(bid))

            group.create_task(listen())
            group.create_task(_kill_at_random(contender, answers, arrivals, kills, Random(seed)))
            for _ in range(WINDOW):
                group.create_task(submit())
        seconds = time.monotonic() - started
        assert {answer.id: answer.encode() for answer in answers} == heard, (
            "payer and gateway differ"
        )
        await _compare_with_offline(contender, load, answers)
    return (
        f"{arrivals:,} arrivals, {campaigns} campaigns, {kills} kills in {seconds:.0f} s: "
        f"none lost, none changed, no gap, payments as offline; {repeats:,} identical repeats"
    )


async def _kill_at_random(
    contender: Contender, answers: list[Decision], arrivals: int, kills: int, random: Random
) -> None:
    """Most kills fall under load. One in five falls while the service is starting."""
    (service,) = contender.services
    for point in sorted(random.sample(range(int(0.95 * arrivals)), kills)):
        if random.random() < 0.2:
            await asyncio.sleep(1.5 * random.random())
        else:
            point = max(point, min(len(answers) + 1, arrivals))
            while len(answers) < point:
                assert service.process.poll() is None, service.log
                await asyncio.sleep(0.002)
            await asyncio.sleep(0.02 * random.random())
        service.kill()
        service.start(wait=False)


async def _compare_with_offline(contender: Contender, load: Load, answers: list[Decision]) -> None:
    by_campaign = defaultdict(list)
    for answer in sorted(answers, key=lambda decision: decision.seq):
        by_campaign[answer.campaign].append(answer)
    reading = broker_for(contender.settings).read_journal(contender.services[0].data)
    with closing(await reading) as journal:
        for terms in load.terms():
            offline = Auction(terms)
            for row in arrival_rows(journal, [terms.campaign]):
                offline.submit(row["user"], row["bid"], row["tasks"])
            assert offline.close() == by_campaign[terms.campaign], f"{terms.campaign} differs"


@click.command()
@click.argument("broker", type=click.Choice(["mqtt", "kafka"]))
@click.option("--arrivals", default=100_000)
@click.option("--campaigns", default=20)
@click.option("--kills", default=50)
@click.option("--seed", default=0)
def main(broker: str, **sizes: int) -> None:
    with stage_on(broker) as stage:
        print(asyncio.run(soak(stage, **sizes)))


if __name__ == "__main__":
    main()
