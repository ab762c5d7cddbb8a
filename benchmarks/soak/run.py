"""Spreads the faults evenly over the bids, so that each falls while some are under way."""

import asyncio
import time
from collections import Counter
from dataclasses import dataclass
from itertools import cycle, islice
from random import Random

from benchmarks.soak.award_checker import coverage, lapsed_though_delivered
from benchmarks.soak.cast import Cast
from benchmarks.soak.checker import findings
from benchmarks.soak.evidence import Evidence, Json, Payments
from benchmarks.soak.payment_checker import payment_findings
from benchmarks.soak.restore import Payers, lose_and_restore
from benchmarks.soak.scene import Fault, Scene
from benchmarks.soak.workload import Workload
from streamauction.brokers.registry import broker_for
from tests.support.service import cli

_SECONDS_A_FAULT = 1.0
_UNANSWERED_MAX = 1000
_TICK_S = 0.02


@dataclass(frozen=True)
class Outcome:
    evidence: Evidence
    payments: Payments
    findings: list[str]
    faults: Counter[str]
    seconds: float

    def __str__(self) -> str:
        decisions, stories = self.evidence.decisions, self.evidence.stories
        paid, posted = self.payments, {post["id"] for post in self.payments.posted}
        winners = sum(bool(story.decision and story.decision["accepted"]) for story in stories)
        kinds = ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in self.faults.items())
        lead_s = max([0, *(lead_s for lead_s, _ in lapsed_though_delivered(self.evidence))])
        lines = [
            f"{len(stories):,} arrivals and {winners:,} winners in {self.seconds:.0f} s",
            *(f"{n:>9,} {kind}" for kind, n in sorted(coverage(self.evidence).items())),
            f"{self.faults.total()} faults: {kinds}",
            f"longest wait of a bid: {max(s.asked.end - s.asked.start for s in stories):.1f} s",
            f"earliest delivery that lapsed: at the broker {lead_s:.2f} s before its deadline",
            f"identical repeats: {len(decisions) - len(set(decisions)):,}",
            f"a restore forgot {paid.forgotten:,} accepted decisions",
            f"budgets checked after it: {len(paid.budgets_set)}",
            f"payout paid {sum(len(each['decisions']) for each in paid.in_runs):,} decisions",
            f"forward paid {len(posted):,} in {len(paid.posted):,} posts",
        ]
        verdict = f"{len(self.findings):,} FINDINGS, of which the first are above"
        clean = "nothing lost, changed, torn, mispaid, missed, lapsed too soon or over budget"
        return "\n".join([*lines, *self.findings[:20], verdict if self.findings else clean])


async def soak(scene: Scene, workload: Workload, faults: int) -> Outcome:
    evidence = Evidence(list(workload.terms()))
    await asyncio.to_thread(scene.open, evidence.terms)
    with Payers(scene) as payers:
        struck, seconds = await _ride_out_faults(scene, workload, faults, evidence)
        if not (found := findings(evidence)):
            await asyncio.to_thread(cli, "verify", *scene.journal_flags, timeout=600)
        payments = await lose_and_restore(scene, payers, workload, evidence)
    for log in scene.folder.glob("*/serve-*.log"):
        assert "Traceback" not in log.read_text(), log.read_text()
    return Outcome(evidence, payments, [*found, *payment_findings(payments)], struck, seconds)


async def _ride_out_faults(
    scene: Scene, workload: Workload, faults: int, evidence: Evidence
) -> tuple[Counter[str], float]:
    started = time.monotonic()
    async with Cast(broker_for(scene.settings), evidence) as cast:
        await cast.connect()
        run = _Run(cast, evidence, workload, scene.faults(), faults)
        async with asyncio.TaskGroup() as group:
            group.create_task(run.send(group))
            group.create_task(run.disturb(group))
            for terms in evidence.terms:
                group.create_task(run.amend(terms))
        seconds = time.monotonic() - started
        scene.check_services()
        await asyncio.gather(
            *(cast.command(action="close", campaign=terms["campaign"]) for terms in evidence.terms)
        )
    await asyncio.sleep(1)  # A summary follows the answer to its command.
    await asyncio.to_thread(scene.collect, evidence)
    evidence.outages, evidence.broker_losses = scene.outages, scene.broker_losses
    return run.struck, seconds


class _Run:
    def __init__(
        self, cast: Cast, evidence: Evidence, workload: Workload, kinds: list[Fault], faults: int
    ) -> None:
        self.struck: Counter[str] = Counter()
        self._cast = cast
        self._answered = evidence.stories
        self._workload = workload
        self._draw = Random(workload.seed)
        self._deck = _deck(kinds, faults, self._draw)
        self._share = workload.arrivals / (faults + 1)
        """The bids between one fault and the next."""
        self._busy: set[str] = set()

    async def send(self, group: asyncio.TaskGroup) -> None:
        burst = max(1, round(self._share * _TICK_S / _SECONDS_A_FAULT))
        for sent, visit in enumerate(self._workload.visits()):
            while sent - len(self._answered) >= _UNANSWERED_MAX or (
                sent >= (self.struck.total() + 1) * self._share
            ):
                await asyncio.sleep(_TICK_S)
            group.create_task(self._cast.play(visit))
            if sent % burst == 0:
                await asyncio.sleep(_TICK_S)

    async def amend(self, terms: Json) -> None:
        for due, budget in self._workload.budgets(terms):
            while len(self._answered) < due:
                await asyncio.sleep(10 * _TICK_S)
            await self._cast.amend(terms["campaign"], budget)

    async def disturb(self, group: asyncio.TaskGroup) -> None:
        while self._deck:
            due = (self.struck.total() + self._draw.random()) * self._share
            while len(self._answered) < due or not (fault := self._next_fault()):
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


def _deck(kinds: list[Fault], count: int, draw: Random) -> list[Fault]:
    """Shuffled, and by weight. Even a short one has every kind that it has room for."""
    layers = range(max(kind.weight for kind in kinds))
    one_round = [kind for layer in layers for kind in kinds if kind.weight > layer]
    return draw.sample(list(islice(cycle(one_round), count)), count)
