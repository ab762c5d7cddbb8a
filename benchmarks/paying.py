"""`python -m benchmarks.paying`: `payout` beside `ledger`, and `forward` under faults."""

import asyncio
import json
import subprocess
import sys
import time
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path
from random import Random
from statistics import median
from tempfile import TemporaryDirectory

import click

from benchmarks.plan import tell
from benchmarks.stage import stage_on
from streamauction import Arrival
from streamauction.client import Gateway
from tests.paying.office import DEBTOR, IBANS, add_campaign
from tests.paying.receiver import Forward, Receiver
from tests.support.rig import Rig
from tests.support.service import COMMAND

_CAMPAIGNS = 4
_FIELDS = ("campaign", "seq", "id", "user", "payment", "currency")
# A child's peak starts from its parent's, so a small parent stands between.
_MEASURE = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
"""


def payout_costs(folder: Path, decisions: int, payees: int, runs: int) -> dict[str, list[float]]:
    """Each command's median seconds and peak MB. Every decision is accepted."""
    data, table = folder / "data", folder / "payees.csv"
    wins = [(f"user-{n}", f"{1 + n % 9}.{n % 100:02}") for n in range(payees)]
    for number in range(decisions // payees):
        add_campaign(data, f"campaign-{number}", wins)
    table.write_text("user,name,iban\n" + "".join(f"{u},Zoë {u},{IBANS[0]}\n" for u, _ in wins))
    samples = defaultdict(list)
    for run in range(runs):
        payout = ["payout", "--store", folder / f"{run}.db"]
        bank = ["payout", "--store", folder / f"bank-{run}.db", "--payees", table, *DEBTOR]
        for name, arguments in {
            "ledger": ["ledger", "--out", folder / "ledger.csv"],
            "payout as JSON": [*payout, "--out", folder / f"{run}.json"],
            "payout with nothing new": [*payout, "--out", folder / "empty.json"],
            "payout as XML": [*bank, "--out", folder / f"{run}.xml"],
        }.items():
            command = [sys.executable, "-c", _MEASURE, *COMMAND, *arguments, "--data", data]
            samples[name].append(list(map(float, subprocess.check_output(command).split())))
    payments = json.loads((folder / "0.json").read_text())
    assert sum(len(payment["decisions"]) for payment in payments) == decisions
    return {name: list(map(median, zip(*each, strict=True))) for name, each in samples.items()}


async def forward_soak(rig: Rig, arrivals: int, kills: int, seed: int) -> str:
    """Raises unless the receiver's books equal the ledger, in order within each campaign."""
    random, faults = Random(seed), Random(seed)
    tasks = {f"t{n}": f"{random.randint(2, 9)}.00" for n in range(arrivals)}
    campaigns = [await rig.open(tasks=tasks) for _ in range(_CAMPAIGNS)]
    bids = [
        Arrival(campaign=random.choice(campaigns), user=f"zoë-{task}", bid="2.00", tasks=[task])
        for task in tasks
    ]

    def answer(decision: dict) -> int | None:
        fault = faults.random()
        time.sleep(1.5 if fault < 0.01 else 0.01)
        if fault < 0.02:
            receiver.taken.append(decision)  # It is booked, and the answer is lost.
            return None
        return 500 if fault < 0.05 else 200

    receiver = Receiver(answer)
    async with Gateway(rig.settings, "soak") as gateway:
        with ExitStack() as serving:
            serving.enter_context(receiver)
            options = ["--to", receiver.url, "--broker", rig.url, *rig.options, "--timeout", 1]
            for turn in range(kills):
                with Forward(rig.folder, *options) as forward:
                    tried = len(receiver.tries)
                    await asyncio.gather(*map(gateway.submit, bids[turn::kills]))
                    if random.random() < 0.2:
                        await asyncio.sleep(random.random())  # It is still starting.
                        continue
                    await asyncio.to_thread(forward.until, lambda n=tried: receiver.tries[n:])
                    if turn % 3 == 0:
                        serving.close()
                        await asyncio.sleep(0.3)
                        serving.enter_context(receiver)
                    await asyncio.sleep(0.3 * random.random())
            ledger = json.loads(rig.books("ledger", "--format", "json").stdout)
            owed = [row for row in ledger if row["accepted"] and row["campaign"] in campaigns]
            with Forward(rig.folder, *options) as forward:
                forward.until(lambda: len(_by_campaign(receiver.books(), campaigns)) >= len(owed))
    assert _by_campaign(receiver.books(), campaigns) == _by_campaign(owed, campaigns)
    return (
        f"{len(owed):,} accepted decisions, {kills} kills, {len(receiver.tries):,} posts, all "
        f"verified: the books equal the ledger, after {len(receiver.taken) - len(receiver.books())}"
        " identical repeats"
    )


def _by_campaign(rows: list[dict], campaigns: list[str]) -> list[list[object]]:
    return [[row[f] for f in _FIELDS] for c in campaigns for row in rows if row["campaign"] == c]


@click.group()
def main() -> None:
    pass


@main.command()
@click.option("--decisions", default=100_000)
@click.option("--payees", default=10_000)
@click.option("--runs", default=3)
def payout(decisions: int, payees: int, runs: int) -> None:
    with TemporaryDirectory() as one, TemporaryDirectory() as other:
        costs = payout_costs(Path(one), decisions, payees, runs)
        fourfold = payout_costs(Path(other), 4 * decisions, payees, runs=1)
    ledger_s, _ = costs.pop("ledger")
    for name, (seconds, peak_mb) in costs.items():
        tell(name, seconds, ledger_s, "s", "ledger")
        tell(f"{name}, four times the decisions", fourfold[name][1], peak_mb, "MB", "these")


@main.command()
@click.argument("broker", type=click.Choice(["mqtt", "kafka"]))
@click.option("--arrivals", default=4000)
@click.option("--kills", default=50)
@click.option("--seed", default=0)
def forward(broker: str, **sizes: int) -> None:
    with stage_on(broker) as stage, Rig(stage.folder / "rig", stage.url) as rig:
        print(asyncio.run(forward_soak(rig, **sizes)))


if __name__ == "__main__":
    main()
