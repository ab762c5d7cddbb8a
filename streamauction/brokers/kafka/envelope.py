"""Our messages as Kafka's records: their key, headers and partition, and what if one is refused."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain, groupby
from operator import attrgetter

import structlog

from streamauction.brokers.interface import Batch, Inbound
from streamauction.brokers.kafka.client.appender import Draft, Drafts, RefusedRecord
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.failures import TOO_LARGE, failure_of
from streamauction.brokers.kafka.client.records import Headers
from streamauction.brokers.kafka.topics import Topics, partition_of
from streamauction.messages import cloudevents
from streamauction.messages.limits import NAME_CHARACTERS_MAX
from streamauction.messages.parsing import parse_gateway_message
from streamauction.messages.replies import ErrorReply
from streamauction.messages.streams import Stream

_SENDER = "gateway"
_ORIGIN = "origin"
_destination = attrgetter("stream", "address", "campaign")
_DISPENSABLE = (Stream.ERRORS, Stream.RECEIPTS, Stream.RESULTS, Stream.CAMPAIGNS)

log = structlog.get_logger()


def sender_in(headers: Headers) -> str:
    """Cut short and made UTF-8, as it is stored and echoed."""
    for name, value in headers:
        if name == _SENDER and value:
            return value.decode(errors="replace")[:NAME_CHARACTERS_MAX]
    return ""


def origin_in(headers: Headers) -> tuple[tuple[int, int, int], bool] | None:
    """Of a command that another partition passed on: its first place, and `is_reread`."""
    for name, value in headers:
        if name == _ORIGIN and value and (found := re.fullmatch(rb"(\d{1,18} ){3}[01]", value)):
            partition, offset, sent_ms, is_reread = map(int, found[0].split())
            return (partition, offset, sent_ms), bool(is_reread)
    return None


def _forwarded(inbound: Inbound) -> Headers:
    headers = addressed(inbound.sender)
    if inbound.place:
        headers.append((_ORIGIN, b"%d %d %d %d" % (*inbound.place, inbound.is_reread)))
    return headers


def key_of(campaign: str | None) -> bytes | None:
    return None if campaign is None else campaign.encode()


def addressed(address: str) -> Headers:
    return [(_SENDER, address.encode())] if address else []


class _EventHeaders:
    """CloudEvents' binary mode for Kafka."""

    def __init__(self, prefix: str) -> None:
        self._constant: Headers = [
            ("ce_specversion", cloudevents.SPEC_VERSION.encode()),
            ("ce_source", cloudevents.event_source(prefix).encode()),
            ("content-type", cloudevents.CONTENT_TYPE.encode()),
        ]

    def shared(self, address: str, body: bytes) -> Headers:
        """All but `ce_id`, so they serve for every message of this one's type."""
        return [
            *addressed(address),
            ("ce_type", cloudevents.event_type(body)),
            *self._constant,
        ]


class Router:
    def __init__(self, topics: Topics, partition: int, partition_counts: Mapping[str, int]) -> None:
        self._topics = topics
        self._partition = partition
        self._counts = partition_counts
        self._events = _EventHeaders(topics.prefix)

    def drafts_of(self, batch: Batch) -> defaultdict[tuple[str, int], list[Draft]]:
        topics, counts = self._topics, self._counts
        drafts: defaultdict[tuple[str, int], list[Draft]] = defaultdict(list)
        for name, inbound in batch.forwards:
            to = topics.of[inbound.stream], partition_of(name, counts[topics.arrivals])
            drafts[to].append((name.encode(), inbound.payload, _forwarded(inbound)))
        replies = chain(batch.owed, batch.answers)
        # A run of replies to one gateway about one campaign shares all but the event's id.
        for (stream, address, campaign), run in groupby(replies, _destination):
            topic, bodies = topics.of[stream], [reply.body for reply in run]
            shared, key = self._events.shared(address, bodies[0]), key_of(campaign)
            count = counts[topic]
            partition = partition_of(campaign, count) if campaign else self._partition % count
            drafts[topic, partition] += [
                (key, body, [*shared, ("ce_id", cloudevents.event_id(body))]) for body in bodies
            ]
        return drafts


async def stand_ins(cluster: Cluster, topics: Topics, refusals: Sequence[RefusedRecord]) -> Drafts:
    """What to write in place of records that their topics refuse.

    A reply that its receiver can ask for again is given up, or one message could stop a partition.
    Whatever concerns money is not: it raises `DeniedError`, and its batch waits.
    """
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
    headers = _EventHeaders(topics.prefix).shared(sender_in(headers), body)
    headers.append(("ce_id", cloudevents.event_id(body)))
    return arrival.campaign, (key_of(arrival.campaign), body, headers)
