from collections import Counter

import pytest

from streamauction.auction.account import Account
from streamauction.auction.machine import Machine
from streamauction.brokers.mqtt.shard import MqttShard
from tests.simulation.world import simulate


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_the_invariants_hold_under_faults(first):
    stored = sum((simulate(seed).kinds for seed in range(first, first + 50)), Counter())
    assert stored.keys() >= {"Awarded", "Delivered", "Lapsed", "Amended", "Interrupted", "Held"}


def test_a_seed_repeats_its_run():
    assert simulate(7).decisions == simulate(7).decisions != simulate(8).decisions


class AcknowledgesBeforeCommit(MqttShard):
    async def _commit_in_order(self, batch):
        self._acknowledge()
        await super()._commit_in_order(batch)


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
        (PublishesBeforeCommit, "before it was durable"),
        (KeepsNoOutbox, "TimeoutError"),
    ],
)
def test_a_planted_bug_is_caught_and_its_seed_is_named(planted, breach):
    with pytest.raises(AssertionError, match=rf"seed \d+: .*{breach}"):
        for seed in range(300):
            simulate(seed, planted)


@pytest.mark.parametrize(
    ("owner", "name", "planted", "breach"),
    [
        (Machine, "interrupt", Machine.tick, "lapsed just after a start"),
        (Account, "budget_left", property(lambda self: self.budget), "over a budget or a limit"),
    ],
)
def test_a_bug_in_the_account_is_caught_though_verify_shares_it(
    monkeypatch, owner, name, planted, breach
):
    monkeypatch.setattr(owner, name, planted)
    with pytest.raises(AssertionError, match=rf"seed \d+: .*{breach}"):
        for seed in range(300):
            simulate(seed)
