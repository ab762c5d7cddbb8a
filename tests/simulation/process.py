"""The real service loop and MQTT shard, in a process that can die at any moment."""

import asyncio

from streamauction.brokers.interface import BrokerAwayError
from streamauction.journal.schema import JournalError
from streamauction.journal.store import Journal
from streamauction.monitoring.monitor import Monitor
from streamauction.service.clock import Clock
from streamauction.service.loop import Auctioneer
from tests.simulation.broker import PREFIX


class FailingJournal(Journal):
    """Real SQLite, on a disk whose next sync may fail, before or after it takes effect."""

    def __init__(self, database, invariants):
        super().__init__(database, "simulated")
        self.failure = None
        self.dead = False
        self._invariants = invariants
        self._uncommitted = []

    def append(self, events):
        super().append(events)
        self._uncommitted += events

    def write(self, statement, rows):
        if self.dead:
            raise JournalError("the process is dead")
        super().write(statement, rows)

    def commit(self):
        if not self.dead and self.failure != "before":
            super().commit()
            self._invariants.committed(self._uncommitted)
            self._uncommitted = []
        if self.dead or self.failure:
            raise JournalError("the disk failed")


class Process:
    def __init__(self, world):
        self.journal = FailingJournal(world.database, world.invariants)
        self._broker = world.broker
        self._links = []
        # A first start that dies just as its session is made cannot tell that from another's.
        take_over = not self.journal.campaigns()
        shard = world.shard_class(self.journal, self._dial, PREFIX, take_over)
        shard.light_batch_max = world.random.choice((-1, -1, 16))
        clock = Clock(world.system_ms, lambda: int(1000 * asyncio.get_running_loop().time()))
        auctioneer = Auctioneer(world.campaigns, 10**12, clock, Monitor())
        self.task = asyncio.ensure_future(shard.serve(auctioneer.run_shard))

    def kill(self):
        """From now on, nothing that it does reaches the disk or the broker."""
        if not self.journal.dead:
            self.journal.dead = True
            self.journal.database.rollback()
            for link in self._links:
                link.cut()
            self.task.cancel()

    async def _dial(self, session):
        if not self.journal.dead:
            self._links.append(await self._broker.dial(session))
        if self.journal.dead:
            for link in self._links:
                link.cut()
            raise BrokerAwayError("the process is dead")
        return self._links[-1]
