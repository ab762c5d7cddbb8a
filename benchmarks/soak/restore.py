"""The end of a soak: a backup while bids flow, a spoilt journal, and the restore of the manual."""

import asyncio
import json
import re
import subprocess
import time
from contextlib import ExitStack
from dataclasses import replace
from itertools import count
from threading import Event, Lock, Thread
from typing import Self

from benchmarks.soak.cast import Cast
from benchmarks.soak.evidence import Evidence, Json, Payments
from benchmarks.soak.scene import Scene
from benchmarks.soak.workload import Visit, Workload
from streamauction.brokers.registry import broker_for
from tests.paying.receiver import Forward, Receiver
from tests.support.service import COMMAND, cli

_PAYOUT_EVERY_S = 15.0
_FORWARD_IDLE_MAX_S = 60.0
_BIDS_MIN, _BIDS_MAX = 300, 6000
_forgotten_budgets = re.compile(
    r"""Forgotten, of \S+ '(.+)' was amended to {"budget":"([^"]+)"""
).findall


class Payers(ExitStack):
    """`forward`, and `payout` now and then, from the first bid of a soak to its last."""

    def __init__(self, scene: Scene) -> None:
        super().__init__()
        self._scene = scene
        self._runs, self._numbers = scene.folder / "runs.db", count()
        self._paying, self._ended = Lock(), Event()
        self._failures: list[str] = []
        self.receiver = self.enter_context(Receiver())
        self.forward = Forward(scene.folder, "--to", self.receiver.url, *scene.flags)
        self.stores = ["--store", self._runs, "--store", self.forward.store]

    def __enter__(self) -> Self:
        self.enter_context(self.forward)
        (clerk := Thread(target=self._keep_paying)).start()
        self.callback(clerk.join)
        self.callback(self._ended.set)
        return self

    def pay(self, must_succeed: bool = True) -> None:
        """Amid faults it may fail to read the journal, but only with a message."""
        out = self._scene.folder / f"run-{next(self._numbers)}.json"
        command = [*COMMAND, "payout", "--store", self._runs, "--out", out]
        with self._paying:
            done = subprocess.run(
                [*command, *self._scene.journal_flags], capture_output=True, text=True
            )
        if "Traceback" in done.stderr or (must_succeed and done.returncode):
            self._failures.append(done.stderr)

    def restore(self, folder: str) -> str:
        """The manual's steps up to the start of `forward`. Returns what `restore` said."""
        assert self.forward.process.poll() is None, self.forward.log
        with self._paying:
            self.forward.__exit__()
            self._scene.lose_journal()
            said = cli("restore", folder, *self._scene.journal_flags, *self.stores, timeout=900)
            self._scene.start_restored()
        self.forward.__enter__()
        return said.stdout

    def settle(self, told: list[Json]) -> tuple[list[Json], list[Json]]:
        """The payments of all runs, and all posts, once both payers have had their chance."""
        self._ended.set()
        self.pay()
        assert not self._failures, self._failures
        owed = {decision["id"] for decision in told if decision["accepted"]}
        taken, moved_at = 0, time.monotonic()
        while not owed <= {post["id"] for post in list(self.receiver.taken)}:
            if len(self.receiver.taken) > taken:
                taken, moved_at = len(self.receiver.taken), time.monotonic()
            if time.monotonic() > moved_at + _FORWARD_IDLE_MAX_S:
                break
            time.sleep(0.5)
        files = self._scene.folder.glob("run-*.json")
        return [p for file in files for p in json.loads(file.read_text())], [*self.receiver.taken]

    def _keep_paying(self) -> None:
        while not self._ended.wait(_PAYOUT_EVERY_S):
            self.pay(must_succeed=False)


async def lose_and_restore(
    scene: Scene, payers: Payers, workload: Workload, before: Evidence
) -> Payments:
    """On campaigns of its own, as a restored journal may rightly change its mind about a bid."""
    bids = min(max(workload.arrivals // 10, _BIDS_MIN), _BIDS_MAX)
    workload = replace(workload, arrivals=bids, campaigns=min(workload.campaigns, 7), name="late")
    late, visits, backup = (
        Evidence(list(workload.terms())),
        list(workload.visits()),
        str(scene.folder / "backup"),
    )
    first, second, third = (visits[n * bids // 3 : (n + 1) * bids // 3] for n in range(3))
    capped = {
        terms["campaign"]: float(terms["budget"]) for terms in late.terms if "budget" in terms
    }

    async def set_budgets(cast: Cast, factor: float) -> None:
        await asyncio.gather(*(cast.amend(name, f"{factor * b:.2f}") for name, b in capped.items()))

    async with Cast(broker_for(scene.settings), late) as cast:
        await cast.connect()
        await asyncio.gather(*(cast.command(action="open", terms=terms) for terms in late.terms))
        await set_budgets(cast, 10)
        await set_budgets(cast, 2)
        flowing = asyncio.ensure_future(_play(cast, first))
        await asyncio.to_thread(payers.pay)
        await asyncio.to_thread(
            cli, "backup", backup, *scene.journal_flags, *payers.stores, timeout=900
        )
        await set_budgets(cast, 3)
        await asyncio.gather(flowing, _play(cast, second), asyncio.to_thread(payers.pay))

    said = await asyncio.to_thread(payers.restore, backup)
    async with Cast(broker_for(scene.settings), late) as cast:
        await cast.connect()
        for campaign, budget in _forgotten_budgets(said):
            await cast.command(action="amend", campaign=campaign, changes={"budget": budget})
        # Some gateways send again what the journal has forgotten, and so may win anew.
        await _play(cast, third + second[::3])
        await asyncio.gather(
            *(cast.command(action="close", campaign=t["campaign"]) for t in late.terms)
        )
        terms = before.terms + late.terms
        shown = await asyncio.gather(
            *(cast.command(action="show", campaign=t["campaign"]) for t in terms)
        )

    await asyncio.to_thread(cli, "verify", "--journal-only", *scene.journal_flags, timeout=900)
    # The ledger adds only what nobody waited for, such as an award that was delivered anew.
    ledger = await asyncio.to_thread(
        cli, "ledger", "--format", "json", *scene.journal_flags, timeout=900
    )
    told = [story.decision for story in before.stories + late.stories if story.decision]
    told += json.loads(ledger.stdout)
    budgets = {each["campaign"]: each["budget"] for each in terms if "budget" in each}
    budgets |= {each.campaign: each.budget for each in before.amendments + late.amendments}
    return Payments(
        told,
        *await asyncio.to_thread(payers.settle, told),
        budgets_set=budgets,
        budgets_found={s.campaign: str(s.budget) for r in shown for s in r if s.budget is not None},
        forgotten=sum(int(n.replace(",", "")) for n in re.findall(r"([\d,]+) accepted", said)),
    )


async def _play(cast: Cast, visits: list[Visit]) -> None:
    await asyncio.gather(*map(cast.play, visits))
