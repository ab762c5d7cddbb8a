"""The service's shard on a link that only keeps a record, with no broker."""

import asyncio
from contextlib import closing

import pytest

from streamauction.brokers.interface import Batch, Outbound
from streamauction.brokers.mqtt.link import Link
from streamauction.brokers.mqtt.outbox import Outbox
from streamauction.brokers.mqtt.packets import Publication
from streamauction.brokers.mqtt.shard import MqttShard
from streamauction.journal.store import Journal
from streamauction.messages.streams import Stream


class RecordingLink(Link):
    subscribe = unsubscribe = ping = close = None

    def __init__(self):
        super().__init__()
        self.acknowledged, self.published = [], []

    def acknowledge(self, packet_ids):
        self.acknowledged += packet_ids

    def publish(self, topic, body, retain=False, event=False):
        self.published.append((asyncio.get_running_loop().time(), retain, body))
        packet_id = len(self.published)
        asyncio.get_running_loop().call_soon(self.on_confirmations, [(packet_id, None)])
        return packet_id


@pytest.fixture
def journal():
    with closing(Journal.scratch()) as scratch:
        yield scratch


async def test_unfinished_input_and_all_behind_it_is_acknowledged_only_once_finished(journal):
    shard = MqttShard(journal, dial=None, prefix="p")
    shard._input = link = RecordingLink()
    for packet_id, unfinished, acknowledged in [
        (1, 0, [1]),
        (2, 1, [1]),
        (3, 2, [1]),
        (4, 2, [1, 2]),
        (5, 0, [1, 2, 3, 4, 5]),
    ]:
        link.inbox.append(Publication(b"p/arrivals/north", b"{}", packet_id))
        assert len(await shard.receive(10)) == 1
        await shard.commit(Batch(unfinished=unfinished))
        assert link.acknowledged == acknowledged


async def test_retained_messages_stay_under_1000_a_second_and_a_claim_still_leads(journal):
    outbox, link = Outbox(journal, "p", lambda: None), RecordingLink()
    outbox.attach(link, None)
    for step in range(1100):
        outbox.send_claim(b"%d" % step)
        announcement = Outbound(Stream.CAMPAIGNS, "", "c", b"-1")
        outbox.send([], [Outbound(Stream.DECISIONS, "north", "c", b"%d" % step), announcement])
    while outbox.is_sending:
        await asyncio.sleep(0.01)
    times = [at for at, is_retained, _ in link.published if is_retained]
    assert min(later - at for at, later in zip(times, times[999:], strict=False)) > 1
    claimed, decided = -1, []
    for _, is_retained, body in link.published:
        if is_retained:
            claimed = max(claimed, int(body))
        else:
            assert int(body) <= claimed
            decided.append(int(body))
    assert decided == list(range(1100))
