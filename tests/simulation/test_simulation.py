from collections import Counter

import pytest

from streamauction.auction.account import Account
from streamauction.auction.inputs import Outage, Tick
from streamauction.auction.machine import Machine
from streamauction.brokers.mqtt.shard import MqttShard
from streamauction.service.clock import Clock
from streamauction.service.repeats import Repeats
from tests.simulation.world import simulate


@pytest.mark.parametrize("first", range(0, 120, 40))
def test_the_invariants_hold_under_faults(first):
    stored = sum((simulate(seed).kinds for seed in range(first, first + 40)), Counter())
    assert stored.keys() >= {"Awarded", "Delivered", "Lapsed", "Amended", "Interrupted", "Held"}


def test_a_seed_repeats_its_run():
    assert simulate(7).decisions == simulate(7).decisions != simulate(8).decisions


class AcknowledgesBeforeCommit(MqttShard):
    async def _commit_in_order(self, batch):
        self._acknowledge()
        await super()._commit_in_order(batch)


class AcknowledgesUnfinishedInput(MqttShard):
    def _acknowledge(self, unfinished=0):
        super()._acknowledge()


class TrustsItsOwnBacklog(MqttShard):
    quiet_s = 0


class PublishesBeforeCommit(MqttShard):
    async def _commit_in_order(self, batch):
        self._outbox.send([], batch.owed)
        await super()._commit_in_order(batch)


class KeepsNoOutbox(MqttShard):
    async def _commit_in_order(self, batch):
        batch.answers, batch.owed = batch.owed + batch.answers, []
        await super()._commit_in_order(batch)


@pytest.mark.parametrize(
    ("planted", "breach"),
    [
        (AcknowledgesBeforeCommit, "acknowledged before it was durable"),
        (AcknowledgesUnfinishedInput, "acknowledged before it was durable"),
        (TrustsItsOwnBacklog, "lapsed though the broker had its delivery"),
        (PublishesBeforeCommit, "before it was durable"),
        (KeepsNoOutbox, "TimeoutError"),
    ],
)
def test_a_planted_bug_is_caught_and_its_seed_is_named(planted, breach):
    with pytest.raises(AssertionError, match=rf"seed \d+: .*{breach}"):
        for seed in range(300):
            simulate(seed, planted)


def forgetting_outages(machine, given, now_ms, handle=Machine.handle):
    handle(machine, Tick() if isinstance(given, Outage) else given, now_ms)


@pytest.mark.parametrize(
    ("owner", "name", "planted", "breach"),
    [
        (Machine, "handle", forgetting_outages, "lapsed just after a start"),
        (Account, "budget_left", property(lambda self: self.budget), "over a budget or a limit"),
        (Repeats, "first_of", lambda *_, is_reread: None, "not the last one set"),
        (Clock, "_believes", lambda *_: True, "a wrong clock was believed"),
    ],
)
def test_a_bug_that_verify_cannot_see_is_caught(monkeypatch, owner, name, planted, breach):
    monkeypatch.setattr(owner, name, planted)
    with pytest.raises(AssertionError, match=rf"seed \d+: .*{breach}"):
        for seed in range(300):
            simulate(seed)
