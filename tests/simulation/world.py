"""One seeded run: campaigns, gateways, a payer and faults around the real service."""

import asyncio
from contextlib import AsyncExitStack
from random import Random
from unittest.mock import patch

from structlog.testing import capture_logs

from streamauction import Campaign
from streamauction.books.verification import verify
from streamauction.brokers.mqtt.shard import MqttShard
from streamauction.client import Payer
from streamauction.client.sender import RetryingSender
from streamauction.journal.schema import JournalError, connect_scratch
from streamauction.journal.store import Journal
from streamauction.service import fair_queue, snapshots
from streamauction.service import loop as service_loop
from tests.simulation import people
from tests.simulation.broker import PREFIX, FakeBroker
from tests.simulation.clock import VirtualLoop
from tests.simulation.invariants import Invariants
from tests.simulation.people import EPOCH_MS, STORM_S
from tests.simulation.process import Process

CALM_S = 300
# So that these short campaigns restart from snapshots too.
OFTEN = {"EVENTS_BETWEEN_MIN": 4, "_BYTES_PER_EVENT": 1000}
LARGE_STEPS_MS = [days * 86_400_000 for days in (-730, -3, 3, 730)]


def simulate(seed, shard_class=MqttShard):
    """Returns what was stored, as the invariants saw it. A failure names its seed."""
    random = Random(seed)
    world = World(random, shard_class)
    try:
        with (
            capture_logs(),
            patch.multiple(snapshots, **OFTEN),
            patch.object(fair_queue, "STEP_COST_MAX", 1),
            patch.object(service_loop, "_READ_BETWEEN_TURNS_S", 0.1),
            asyncio.Runner(loop_factory=lambda: VirtualLoop(random)) as runner,
        ):
            runner.run(world.run())
        assert not world.invariants.breaches
    except Exception as error:
        cause = world.invariants.breaches[:1] or repr(error)
        raise AssertionError(f"seed {seed}: {cause}") from error
    finally:
        world.database.close()
    return world.invariants


class World:
    def __init__(self, random, shard_class):
        self.random = random
        self.shard_class = shard_class
        self._terms = [people.some_terms(random, f"c{n}") for n in range(random.randint(1, 3))]
        self.invariants = Invariants(self._terms, self.now_ms)
        self.broker = FakeBroker(random, self.invariants)
        self.database = connect_scratch()
        self.campaigns = [Campaign(**terms) for terms in self._terms]
        self._clock_error_ms = self._large_error_ms = 0
        self._started_wrong = False
        self._process = None
        self._paid = []

    def now_ms(self):
        return EPOCH_MS + self._clock_error_ms + int(1000 * asyncio.get_running_loop().time())

    def system_ms(self):
        return self.now_ms() + self._large_error_ms

    async def run(self):
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda _, context: self.invariants.require(False, context))
        async with AsyncExitStack() as stack, asyncio.timeout(STORM_S + CALM_S):
            senders = [
                await stack.enter_async_context(RetryingSender.open(self.broker, name, CALM_S))
                for name in ("good-1", "good-2")
            ]
            payer = Payer("mqtt://unused", "payer")
            payer._broker = self.broker
            await stack.enter_async_context(payer)
            async with asyncio.TaskGroup() as group:
                endless = [group.create_task(job) for job in (self._supervise(), self._pay(payer))]
                bids = [
                    people.bid(self.random, self.broker, senders, terms, number)
                    for terms in self._terms
                    for number in range(people.BIDS)
                ]
                await asyncio.gather(self._storm(), self._operate(), *bids)
                decisions = self.invariants.decisions
                while not self.invariants.all_published or len(self._paid) < len(decisions):
                    await asyncio.sleep(0.5)
                for task in endless:
                    task.cancel()
        self._check_the_books()

    async def _pay(self, payer):
        async for decision in payer:
            self._paid.append(decision)

    async def _supervise(self):
        while True:
            # A start with the clock ahead, or with no journal to tell, needs the operator.
            if self._large_error_ms > 0 or not self.invariants.kinds["Opened"]:
                self._large_error_ms = 0
            self._started_wrong = self._large_error_ms != 0
            self.invariants.started_ms = self.system_ms()
            self._process = process = Process(self)
            try:
                await asyncio.wait([process.task])
            finally:
                process.kill()
                process.task.add_done_callback(self._ended)
            await asyncio.sleep(self.random.random() / 2)

    def _ended(self, task):
        failure = None if task.cancelled() else task.exception()
        self.invariants.require(isinstance(failure, JournalError | None), repr(failure))

    async def _storm(self):
        random, broker, loop = self.random, self.broker, asyncio.get_running_loop()
        faults = (
            lambda: self._process.kill(),
            lambda: self._process.task.cancelling() or self._process.task.cancel(),
            lambda: setattr(self._process.journal, "failure", random.choice(("before", "after"))),
            lambda: broker.go_down(forget=random.random() < 0.5),
            lambda: broker.links and random.choice(broker.links).cut(),
            lambda: setattr(broker, "refusing", not broker.refusing),
            lambda: broker.route(f"{PREFIX}/arrivals/bad".encode(), random.randbytes(4)),
            self._step_the_clock,
            self._step_the_clock_far,
            broker.give_old_commands_again,
            lambda: people.slow_messages(random, broker, self._terms),
        )
        while loop.time() < STORM_S:
            await asyncio.sleep(random.expovariate(2.5))
            broker.up = True
            random.choice(faults)()
        broker.up, broker.refusing, broker.queue_max = True, False, 1000
        self._large_error_ms = 0

    def _step_the_clock(self):
        self._clock_error_ms = self.random.randint(-1000, 1000)
        self.invariants.started_ms = None
        self.invariants.delivered_ms.clear()

    def _step_the_clock_far(self):
        """After a wrong start, any likely time would be believed."""
        steps_ms = [0] if self._started_wrong else [0, *LARGE_STEPS_MS]
        self._large_error_ms = self.random.choice(steps_ms)

    async def _operate(self):
        while asyncio.get_running_loop().time() < STORM_S:
            await asyncio.sleep(self.random.expovariate(1.5))
            people.command(self.random, self.broker, self._terms)

    def _check_the_books(self):
        journal = Journal(self.database, "simulated")
        for name, account in self.invariants.accounts.items():
            status, totals = verify(journal, name), account.totals()
            paid = [decision for decision in self._paid if decision.campaign == name]
            bids = sum(key[0] == name for key in self.invariants.bidders)
            assert bids == people.BIDS or "limits" in account.terms
            assert [decision.seq for decision in paid] == list(range(1, bids + 1))
            assert sum(decision.payment or 0 for decision in paid) == totals["spend"]
            assert {key: getattr(status, key) or 0 for key in totals} == totals
