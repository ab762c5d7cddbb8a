"""Creates the topics that are missing, and checks those that are there."""

from typing import Any

import structlog
from aiokafka import errors
from aiokafka.admin.config_resource import ConfigResourceType
from aiokafka.protocol.admin import (
    CreatePartitionsRequest,
    CreateTopicsRequest,
    DescribeConfigsRequest,
)

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.cluster import Cluster
from streamauction.brokers.kafka.failures import patiently
from streamauction.brokers.kafka.topics import Topics
from streamauction.messages.limits import CONTROL_BYTES_MAX, MESSAGE_BYTES_MAX
from streamauction.messages.streams import LATEST_BY_CAMPAIGN, Stream

PARTITIONS_DEFAULT = 4
_REPLICAS_MAX = 3
_TIMEOUT_MS = 8_000
_DAY_MS = 86_400_000
_FOR_EVER = {"cleanup.policy": "delete", "retention.ms": -1, "retention.bytes": -1}
# The segment being written is never compacted, and a takeover reads all of it.
_COMPACTED = {"cleanup.policy": "compact", "segment.bytes": 16 << 20, "segment.ms": _DAY_MS}
# The broker's clock, so that a gateway's wrong one can neither expire nor reorder the input.
_INPUT = {
    "cleanup.policy": "delete",
    "retention.ms": 30 * _DAY_MS,
    "retention.bytes": -1,
    "message.timestamp.type": "LogAppendTime",
}
_LARGE = {"max.message.bytes": CONTROL_BYTES_MAX + MESSAGE_BYTES_MAX}
_DONE_BY_ANOTHER = (errors.TopicAlreadyExistsError, errors.InvalidPartitionsError)

log = structlog.get_logger()


def _settings_by_topic(topics: Topics) -> dict[str, dict[str, Any]]:
    settings: dict[str, dict[str, Any]] = {topic: {} for topic in topics.of.values()}
    settings[topics.journal] = settings[topics.of[Stream.DECISIONS]] = _FOR_EVER
    settings[topics.state] = _COMPACTED
    settings[topics.arrivals] = _INPUT
    settings[topics.control] = _INPUT | _LARGE
    settings[topics.of[Stream.RESULTS]] = {"retention.ms": _DAY_MS} | _LARGE
    for stream in LATEST_BY_CAMPAIGN:
        settings[topics.of[stream]] = {"cleanup.policy": "compact"} | _LARGE
    return settings


async def ensure_topics(cluster: Cluster, topics: Topics) -> dict[str, int]:
    """Returns every topic's partition count. That of the arrivals is the number of shards."""
    settings = _settings_by_topic(topics)

    async def attempt() -> dict[str, int]:
        counts = await cluster.partition_counts(settings)
        shards = counts.get(topics.arrivals) or counts.get(topics.journal, PARTITIONS_DEFAULT)
        missing = {topic: settings[topic] for topic in settings if topic not in counts}
        one_a_shard = (topics.control, topics.journal, topics.state)
        narrow = [topic for topic in one_a_shard if counts.get(topic, shards) < shards]
        if missing:
            await _create(cluster, missing, shards)
        elif narrow:
            request = CreatePartitionsRequest(
                [(topic, (shards, None)) for topic in narrow], _TIMEOUT_MS, False
            )
            await _alter(cluster, request, f"raise to {shards} the partitions of")
        else:
            return counts
        raise BrokerAwayError(f"{', '.join(missing or narrow)}: not ready yet")

    return await patiently(attempt)


async def _create(cluster: Cluster, missing: dict[str, dict[str, Any]], partitions: int) -> None:
    replicas = min(cluster.node_count, _REPLICAS_MAX)
    common = {
        "min.insync.replicas": replicas // 2 + replicas % 2,
        "unclean.leader.election.enable": "false",
        # Room for the largest arrival with its key and headers, also when it is forwarded.
        "max.message.bytes": 2 * MESSAGE_BYTES_MAX,
    }
    descriptions: list[Any] = [
        (topic, partitions, replicas, [], [(key, str(v)) for key, v in (common | own).items()])
        for topic, own in missing.items()
    ]
    request = CreateTopicsRequest(descriptions, _TIMEOUT_MS, False)
    if created := await _alter(cluster, request, "create the topic"):
        log.info("topics created", topics=created, partitions=partitions, replicas=replicas)


async def _alter(cluster: Cluster, request: Any, action: str) -> list[str]:
    answer = await cluster.ask(request, f"{action} ours", cluster.controller)
    for topic, code, message in answer.topic_errors:
        error = errors.for_code(code)
        if code and not error.retriable and error not in _DONE_BY_ANOTHER:
            raise BrokerError(
                f"cannot {action} {topic} ({message or error.message}); "
                "allow it, or do it by hand as docs/kafka.md describes"
            )
    return [topic for topic, code, _ in answer.topic_errors if not code]


async def check_journal_is_kept(cluster: Cluster, topics: Topics) -> None:
    """Someone else may have made the topic. Without the right to ask, this checks nothing."""
    request = DescribeConfigsRequest(
        [(ConfigResourceType.TOPIC, topics.journal, list(_FOR_EVER))], False
    )
    answer = await patiently(lambda: cluster.ask(request, f"describe {topics.journal}"))
    for name, value, *_ in answer.resources[0][-1]:
        if name == "cleanup.policy" and "compact" in value:
            raise BrokerError(
                f"{topics.journal} is compacted, which would erase decisions; "
                "set cleanup.policy=delete and retention.ms=-1"
            )
        if name != "cleanup.policy" and value != "-1":
            log.warning(f"the journal will expire; set {name}=-1", topic=topics.journal)
