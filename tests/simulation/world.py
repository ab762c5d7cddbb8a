"""One seeded run: campaigns, gateways, a payer and faults around the real service."""

import asyncio
from contextlib import AsyncExitStack
from random import Random

from structlog.testing import capture_logs

from streamauction import Arrival, Campaign
from streamauction.books.verification import verify
from streamauction.brokers.mqtt.shard import MqttShard
from streamauction.client import Payer
from streamauction.client.courier import Courier
from streamauction.journal.schema import JournalError, connect_scratch
from streamauction.journal.store import Journal
from streamauction.messages.moments import from_ms
from tests.simulation.broker import PREFIX, FakeBroker
from tests.simulation.clock import VirtualLoop
from tests.simulation.invariants import Invariants
from tests.simulation.process import Process

EPOCH_MS = 1_800_000_000_000
STORM_S = 8
CALM_S = 300
TASKS = "abcdefghij"
ONLINE = ("online-smart", "online-smart-paper", "half-marginal", "adaptive")


def simulate(seed, shard_class=MqttShard):
    """Returns the decisions in the order stored. A failure names its seed."""
    random = Random(seed)
    world = World(random, shard_class)
    try:
        with capture_logs(), asyncio.Runner(loop_factory=lambda: VirtualLoop(random)) as runner:
            runner.run(world.run())
        assert not world.invariants.breaches
    except Exception as error:
        cause = world.invariants.breaches[:1] or repr(error)
        raise AssertionError(f"seed {seed}: {cause}") from error
    finally:
        world.database.close()
    return list(world.invariants.decisions.values())


class World:
    def __init__(self, random, shard_class):
        self.random = random
        self.shard_class = shard_class
        self.invariants = Invariants()
        self.broker = FakeBroker(random, self.invariants)
        self.database = connect_scratch()
        self.campaigns = [self._campaign(f"c{number}") for number in range(random.randint(1, 3))]
        self._clock_error_ms = 0
        self._process = None
        self._paid = []

    def now_ms(self):
        return EPOCH_MS + self._clock_error_ms + int(1000 * asyncio.get_running_loop().time())

    async def run(self):
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda _, context: self.invariants.require(False, context))
        async with AsyncExitStack() as stack, asyncio.timeout(STORM_S + CALM_S):
            couriers = [
                await stack.enter_async_context(Courier.open(self.broker, name, CALM_S))
                for name in ("good-1", "good-2")
            ]
            payer = Payer("mqtt://unused", "payer")
            payer._broker = self.broker
            await stack.enter_async_context(payer)
            async with asyncio.TaskGroup() as group:
                endless = [group.create_task(job) for job in (self._supervise(), self._pay(payer))]
                bids = [self._bid(couriers, c, f"u{n}") for c in self.campaigns for n in range(14)]
                await asyncio.gather(self._storm(), *bids)
                decisions = self.invariants.decisions
                while not self.invariants.all_published or len(self._paid) < len(decisions):
                    await asyncio.sleep(0.5)
                for task in endless:
                    task.cancel()
        self._check_the_books()

    def _campaign(self, name):
        random = self.random
        terms = {"mechanism": random.choice((*ONLINE, "online-smart", "smart", "m-sensing"))}
        if terms["mechanism"] not in ONLINE or random.random() < 0.3:
            terms["closes_at"] = from_ms(EPOCH_MS + random.randint(4000, 9000))
        if terms["mechanism"] in ONLINE and random.random() < 0.5:
            terms["budget"] = random.randint(0, 60)
        terms |= random.choice(
            (
                {"observe": random.randint(0, 5)},
                {"expected_arrivals": 14},
                {"observe_until": from_ms(EPOCH_MS + random.randint(500, 3500))},
            )
        )
        values = {task: random.randint(0, 20) for task in TASKS[: random.choice((2, 10))]}
        return Campaign(campaign=name, currency="JPY", tasks=values, **terms)

    async def _bid(self, couriers, campaign, user):
        random = self.random
        tasks = random.sample(TASKS, random.randint(0, 4))
        arrival = Arrival(
            campaign=campaign.campaign, user=user, bid=random.randint(0, 20), tasks=tasks
        )
        for _ in range(random.choice((1, 1, 2))):
            await asyncio.sleep(STORM_S * random.random() ** 2)
            outcome = await (await random.choice(couriers).post(arrival)).outcome
            assert outcome == self.invariants.decisions[campaign.campaign, user]

    async def _pay(self, payer):
        async for decision in payer:
            self._paid.append(decision)

    async def _supervise(self):
        while True:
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
            lambda: setattr(self, "_clock_error_ms", random.randint(-1000, 1000)),
        )
        while loop.time() < STORM_S:
            await asyncio.sleep(random.expovariate(2))
            broker.up = True
            random.choice(faults)()
        broker.up, broker.refusing, broker.queue_max = True, False, 1000

    def _check_the_books(self):
        journal = Journal(self.database, "simulated")
        for campaign in self.campaigns:
            status = verify(journal, campaign.campaign)
            paid = [decision for decision in self._paid if decision.campaign == campaign.campaign]
            assert [decision.seq for decision in paid] == list(range(1, 15))
            assert sum(decision.payment or 0 for decision in paid) == status.spend
            assert campaign.budget is None or status.spend <= campaign.budget
