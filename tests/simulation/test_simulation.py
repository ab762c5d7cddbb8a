import pytest

from streamauction.brokers.mqtt.shard import MqttShard
from tests.simulation.world import simulate


@pytest.mark.parametrize("first", range(0, 300, 50))
def test_the_invariants_hold_under_faults(first):
    for seed in range(first, first + 50):
        assert simulate(seed)


def test_a_seed_repeats_its_run():
    assert simulate(7) == simulate(7) != simulate(8)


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
