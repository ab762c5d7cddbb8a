"""Turns a batch's messages into records, each for its topic and partition."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import chain, groupby
from operator import itemgetter

import structlog

from streamauction.brokers.interface import Batch, Inbound, Outbound
from streamauction.brokers.kafka.envelope import EventHeaders, addressed, key_of
from streamauction.brokers.kafka.ownership import Claim
from streamauction.brokers.kafka.topics import partition_of
from streamauction.brokers.kafka.writer import Draft, new_drafts
from streamauction.messages.cloudevents import event_id
from streamauction.messages.parsing import parse_arrival
from streamauction.messages.replies import ErrorReply
from streamauction.messages.streams import Stream

log = structlog.get_logger()

_destination = itemgetter(0, 1, 2)


class Router:
    """What is too large to forward or answer is given up, or one message could stop a partition.

    Decisions and the rest of what is owed wait until the broker takes them.
    """

    def __init__(self, claim: Claim, partition_counts: Mapping[str, int]) -> None:
        self._claim = claim
        self._counts = partition_counts
        self._events = EventHeaders(claim.topics.prefix)

    def drafts_of(self, batch: Batch) -> defaultdict[tuple[str, int], list[Draft]]:
        claim, drafts = self._claim, new_drafts()
        refusals = []
        for name, inbound in batch.forwards:
            topic = claim.topics.of[inbound.stream]
            if self._fits(topic, inbound.payload):
                forward = name.encode(), inbound.payload, addressed(inbound.sender)
                drafts[topic, partition_of(name, claim.partitions)].append(forward)
            elif inbound.stream is Stream.ARRIVALS:
                refusals.append(_too_large_to_forward(inbound))
        replies = chain(batch.owed, batch.answers, refusals)
        # A run of replies to one gateway about one campaign shares all but the event's id.
        for (stream, address, campaign), run in groupby(replies, _destination):
            topic, bodies = claim.topics.of[stream], [reply.body for reply in run]
            shared, key = self._events.shared(address, bodies[0]), key_of(campaign)
            if stream is Stream.RESULTS:
                bodies = [body for body in bodies if self._fits(topic, body)]
            count = self._counts[topic]
            partition = partition_of(campaign, count) if campaign else claim.partition % count
            drafts[topic, partition] += [
                (key, body, [*shared, ("ce_id", event_id(body))]) for body in bodies
            ]
        return drafts

    def _fits(self, topic: str, value: bytes) -> bool:
        refused = self._claim.limits.refuses(topic, value)
        if refused:
            log.error("a message is too large for its topic", topic=topic, bytes=len(value))
        return not refused


def _too_large_to_forward(inbound: Inbound) -> Outbound:
    arrival = parse_arrival(inbound.payload)
    error = ErrorReply(
        code="too_large",
        message="it is too large to pass on; send it to the murmur2 partition of its campaign",
        campaign=arrival.campaign,
        user=arrival.user,
    )
    return Outbound(Stream.ERRORS, inbound.sender, arrival.campaign, error.encode())
