"""A leader that was deposed without knowing it tells of logs that end too early.

One node cannot be made to do so, and so its true answers are altered as they come in.
"""

import asyncio
from contextlib import aclosing

import pytest
from aiokafka import TopicPartition

from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.connections import Access
from streamauction.brokers.kafka.client.reader import Cursor, Reader
from streamauction.brokers.kafka.ownership import Share, take_over
from streamauction.brokers.kafka.topics import Topics
from streamauction.client import BrokerSettings
from tests.kafka.site import bid, terms

LIST_OFFSETS = 2


class Misled(Cluster):
    def __init__(self, site, topic, end):
        super().__init__(Access(BrokerSettings(site.node.url)))
        self._topic, self._end = topic, end

    async def ask(self, node, request, *rest):
        answer = await super().ask(node, request, *rest)
        if request.API_KEY == LIST_OFFSETS and answer.topics[0][0] == self._topic:
            *others, offset = answer.topics[0][1][0]
            answer.topics[0][1][0] = *others, min(offset, self._end)
        return answer


@pytest.mark.parametrize("stream", ["state", "journal"])
def test_a_takeover_that_read_too_little_commits_nothing(site, stream):
    site.create("arrivals", 1)
    service = site.service(terms("city"))
    (early_end,) = site.ends(stream)
    site.send([bid("city", "ann")])
    site.decisions(1)
    site.close_campaign("city")
    assert service.stop() == 0
    before = site.consume(stream)

    async def take_over_and_write():
        share = Share(Topics(site.prefix), 0, 1)
        async with (
            Misled(site, site.topic(stream), early_end) as cluster,
            aclosing(share.writer(cluster, 0)) as writer,
        ):
            await take_over(share, cluster, writer, 1)
            async with writer.transaction():
                await writer.write({(site.topic("journal"), 0): [(b"city", b"entry\n", [])]})

    with pytest.raises(BrokerAwayError, match=f"{stream} does not end where it did"):
        asyncio.run(take_over_and_write())
    assert site.consume(stream) == before


def test_an_offset_that_a_node_does_not_have_yet_has_not_expired(site):
    site.create("arrivals", 1)

    async def read():
        async with Cluster(Access(BrokerSettings(site.node.url))) as cluster:
            cursor = Cursor(TopicPartition(site.topic("arrivals"), 0), 2)
            reader = Reader(cluster, [cursor])
            with pytest.raises(BrokerAwayError, match="OFFSET_OUT_OF_RANGE"):
                while True:
                    await reader.wait()
            await asyncio.to_thread(site.send, [bid("city", user) for user in "abc"])
            while not cursor.records:
                await reader.wait()
            return [record.offset for record in cursor.records]

    assert asyncio.run(read()) == [2]
