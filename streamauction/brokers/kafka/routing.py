"""Turns a batch's messages into records, each for its topic and partition."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import chain, groupby
from operator import attrgetter

from streamauction.brokers.interface import Batch
from streamauction.brokers.kafka.client.appender import Draft
from streamauction.brokers.kafka.envelope import EventHeaders, addressed, key_of
from streamauction.brokers.kafka.ownership import Claim
from streamauction.brokers.kafka.topics import partition_of
from streamauction.messages.cloudevents import event_id

_destination = attrgetter("stream", "address", "campaign")


class Router:
    def __init__(self, claim: Claim, partition_counts: Mapping[str, int]) -> None:
        self._claim = claim
        self._counts = partition_counts
        self._events = EventHeaders(claim.topics.prefix)

    def drafts_of(self, batch: Batch) -> defaultdict[tuple[str, int], list[Draft]]:
        claim = self._claim
        drafts: defaultdict[tuple[str, int], list[Draft]] = defaultdict(list)
        for name, inbound in batch.forwards:
            log = claim.topics.of[inbound.stream], partition_of(name, claim.partitions)
            drafts[log].append((name.encode(), inbound.payload, addressed(inbound.sender)))
        replies = chain(batch.owed, batch.answers)
        # A run of replies to one gateway about one campaign shares all but the event's id.
        for (stream, address, campaign), run in groupby(replies, _destination):
            topic, bodies = claim.topics.of[stream], [reply.body for reply in run]
            shared, key = self._events.shared(address, bodies[0]), key_of(campaign)
            count = self._counts[topic]
            partition = partition_of(campaign, count) if campaign else claim.partition % count
            drafts[topic, partition] += [
                (key, body, [*shared, ("ce_id", event_id(body))]) for body in bodies
            ]
        return drafts
