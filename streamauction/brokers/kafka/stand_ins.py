"""What the service does about a record that a topic refuses.

A reply that its receiver can ask for again is given up, or one message could stop a partition.
Whatever concerns money is not: its batch waits until the topic takes it.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence

import structlog

from streamauction.brokers.kafka.client.appender import Draft, Drafts, RefusedRecord
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.failures import TOO_LARGE, failure_of
from streamauction.brokers.kafka.envelope import EventHeaders, key_of, sender_in
from streamauction.brokers.kafka.topics import Topics, partition_of
from streamauction.messages.cloudevents import event_id
from streamauction.messages.parsing import parse_gateway_message
from streamauction.messages.replies import ErrorReply
from streamauction.messages.streams import Stream

_DISPENSABLE = (Stream.ERRORS, Stream.RECEIPTS, Stream.RESULTS, Stream.CAMPAIGNS)

log = structlog.get_logger()


async def stand_ins(cluster: Cluster, topics: Topics, refusals: Sequence[RefusedRecord]) -> Drafts:
    """What to write in their place. Raises `DeniedError` if one of them cannot be given up."""
    dispensable = {topics.of[stream] for stream in _DISPENSABLE}
    inputs, errors = (topics.arrivals, topics.control), topics.of[Stream.ERRORS]
    counts = Counter((refusal.topic, refusal.code) for refusal in refusals)
    for topic, code in counts:
        if not (topic in dispensable or (topic in inputs and code in TOO_LARGE)):
            raise failure_of(code, f"write to {topic}")
    for (topic, code), count in counts.items():
        cause = str(failure_of(code, f"write to {topic}"))
        log.error("the broker refused a message; it is left out", cause=cause, messages=count)
    drafts: dict[tuple[str, int], list[Draft]] = defaultdict(list)
    if forwards := [refusal.draft for refusal in refusals if refusal.topic == topics.arrivals]:
        partitions = await cluster.partition_count(errors) or 1
        for forward in forwards:
            campaign, draft = _too_large_to_forward(topics, forward)
            drafts[errors, partition_of(campaign, partitions)].append(draft)
    return drafts


def _too_large_to_forward(topics: Topics, forward: Draft) -> tuple[str, Draft]:
    _key, payload, headers = forward
    arrival = parse_gateway_message(payload)
    cause = "it is too large to pass on; send it to the murmur2 partition of its campaign"
    body = ErrorReply.answering(arrival, "too_large", cause).encode()
    shared = EventHeaders(topics.prefix).shared(sender_in(headers), body)
    return arrival.campaign, (key_of(arrival.campaign), body, [*shared, ("ce_id", event_id(body))])
