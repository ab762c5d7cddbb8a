"""Spreads the faults evenly over the bids, so that each falls while some are under way."""

import asyncio
import json
import time
from collections import Counter
from contextlib import AsyncExitStack
from dataclasses import dataclass
from itertools import cycle, islice
from random import Random

from benchmarks.soak.checker import Evidence, findings
from benchmarks.soak.scene import Fault, Scene
from benchmarks.soak.workload import GATEWAYS, Visit, Workload
from streamauction.brokers.registry import broker_for
from streamauction.client import Gateway
from streamauction.client.control import ask
from streamauction.messages.control import Command
from tests.support.service import cli

_SECONDS_A_FAULT = 1.0
_UNANSWERED_MAX = 1000
_PATIENCE_S = 180
_TICK_S = 0.02


@dataclass(frozen=True)
class Outcome:
    evidence: Evidence
    findings: list[str]
    faults: Counter[str]
    seconds: float
    longest_wait_s: float

    def __str__(self) -> str:
        decisions = self.evidence.decisions
        winners = sum(answer["accepted"] for answer in self.evidence.answers)
        kinds = ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in self.faults.items())
        lines = [
            f"{len(self.evidence.bids):,} arrivals and {winners:,} winners in {self.seconds:.0f} s",
            f"{self.faults.total()} faults: {kinds}",
            f"longest wait of a bid: {self.longest_wait_s:.1f} s",
            f"identical repeats: {len(decisions) - len(set(decisions)):,}",
        ]
        verdict = f"{len(self.findings):,} FINDINGS, of which the first are above"
        verdict = verdict if self.findings else "nothing lost, changed, torn or over budget"
        return "\n".join([*lines, *self.findings[:20], verdict])


async def soak(scene: Scene, workload: Workload, faults: int) -> Outcome:
    run = _Run(scene, workload, faults)
    await asyncio.to_thread(scene.open, run.evidence.terms)
    started = time.monotonic()
    async with AsyncExitStack() as stack:
        gateways = {
            name: await stack.enter_async_context(
                Gateway(scene.settings, name, timeout_s=_PATIENCE_S)
            )
            for name in GATEWAYS
        }
        async with asyncio.TaskGroup() as group:
            group.create_task(run.send(gateways, group))
            group.create_task(run.disturb(group))
    seconds = time.monotonic() - started
    scene.check_services()
    for terms in run.evidence.terms:
        closing = Command(action="close", campaign=terms["campaign"])
        await ask(broker_for(scene.settings), closing, _PATIENCE_S)
    await asyncio.sleep(1)  # A summary follows the answer to its command.
    await asyncio.to_thread(scene.collect, run.evidence)
    if not (found := findings(run.evidence)):
        await asyncio.to_thread(cli, "verify", *scene.journal_flags, timeout=600)
    for log in scene.folder.glob("*/serve-*.log"):
        assert "Traceback" not in log.read_text(), log.read_text()
    return Outcome(run.evidence, found, run.struck, seconds, run.longest_wait_s)


class _Run:
    def __init__(self, scene: Scene, workload: Workload, faults: int) -> None:
        self.evidence = Evidence(list(workload.terms()), bids=[], answers=[])
        self.struck: Counter[str] = Counter()
        self.longest_wait_s = 0.0
        self._workload = workload
        self._draw = Random(workload.seed)
        self._deck = _deck(scene.faults(), faults, self._draw)
        self._share = workload.arrivals / (faults + 1)
        """The bids between one fault and the next."""
        self._busy: set[str] = set()

    async def send(self, gateways: dict[str, Gateway], group: asyncio.TaskGroup) -> None:
        bids, answers = self.evidence.bids, self.evidence.answers
        burst = max(1, round(self._share * _TICK_S / _SECONDS_A_FAULT))
        for visit in self._workload.visits():
            while len(bids) - len(answers) >= _UNANSWERED_MAX or (
                len(bids) >= (self.struck.total() + 1) * self._share
            ):
                await asyncio.sleep(_TICK_S)
            bids.append(visit.bid)
            group.create_task(self._play(visit, gateways[visit.gateway]))
            if len(bids) % burst == 0:
                await asyncio.sleep(_TICK_S)

    async def disturb(self, group: asyncio.TaskGroup) -> None:
        while self._deck:
            due = (self.struck.total() + self._draw.random()) * self._share
            while len(self.evidence.answers) < due or not (fault := self._next_fault()):
                await asyncio.sleep(_TICK_S)
            self._deck.remove(fault)
            self._busy.add(fault.target)
            self.struck[fault.strike.__name__] += 1
            group.create_task(self._strike(fault, Random(self._draw.random())))

    def _next_fault(self) -> Fault | None:
        return next((fault for fault in self._deck if fault.target not in self._busy), None)

    async def _strike(self, fault: Fault, draw: Random) -> None:
        await asyncio.sleep(draw.uniform(0.05, 0.3))  # Meanwhile the next share sets out.
        await asyncio.to_thread(fault.strike, draw)
        self._busy.remove(fault.target)

    async def _play(self, visit: Visit, gateway: Gateway) -> None:
        began = time.monotonic()
        decision = await visit.play(gateway)
        self.longest_wait_s = max(self.longest_wait_s, time.monotonic() - began)
        self.evidence.answers.append(json.loads(decision.encode()))


def _deck(kinds: list[Fault], count: int, draw: Random) -> list[Fault]:
    """Shuffled, and by weight. Even a short one has every kind that it has room for."""
    layers = range(max(kind.weight for kind in kinds))
    one_round = [kind for layer in layers for kind in kinds if kind.weight > layer]
    return draw.sample(list(islice(cycle(one_round), count)), count)
