"""Creates the topics that are missing. To do so twice, or late, does no harm."""

from typing import Any

import structlog
from aiokafka import errors
from aiokafka.protocol.admin import CreatePartitionsRequest, CreateTopicsRequest

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.cluster import Cluster
from streamauction.brokers.kafka.client.failures import patiently
from streamauction.brokers.kafka.client.wire import TrialCreation
from streamauction.brokers.kafka.coordinator import Coordinator, Role
from streamauction.brokers.kafka.topic_settings import (
    IN_SYNC,
    SAFE_REPLICAS,
    Settings,
    only_essential,
    wanted_settings,
    within_hosted_limits,
)
from streamauction.brokers.kafka.topics import Topics

PARTITIONS_DEFAULT = 4
_TIMEOUT_MS = 8_000
_WITHIN_S = 10.0
_DONE_BY_ANOTHER = (errors.TopicAlreadyExistsError.errno, errors.InvalidPartitionsError.errno)
_AGAINST_POLICY = (errors.PolicyViolationError.errno, errors.InvalidConfigurationError.errno)
_TOO_FEW_NODES = errors.InvalidReplicationFactorError.errno
_QUOTA_EXCEEDED = 89

Outcome = tuple[str, int, str | None]
"""A topic, an error code and the broker's words."""

log = structlog.get_logger()


async def ensure_topics(cluster: Cluster, topics: Topics) -> dict[str, int]:
    """Returns every topic's partition count. That of the arrivals is the number of shards."""
    settings = wanted_settings(topics)

    async def attempt() -> dict[str, int]:
        counts = await cluster.partition_counts(settings)
        shards = counts.get(topics.arrivals) or counts.get(topics.journal, PARTITIONS_DEFAULT)
        missing = {topic: settings[topic] for topic in settings if topic not in counts}
        one_a_shard = (topics.control, topics.journal, topics.state)
        narrow = [topic for topic in one_a_shard if counts.get(topic, shards) < shards]
        if missing:
            # There is no coordinator until the cluster has the nodes for its own topics, which
            # is the best sign that it has come up whole.
            await Coordinator(cluster, Role.GROUP, topics.group).find("find a group coordinator")
            await cluster.partition_counts([])
            await _create(cluster, missing, shards)
        elif narrow:
            request = CreatePartitionsRequest(
                [(topic, (shards, None)) for topic in narrow], _TIMEOUT_MS, False
            )
            action = f"raise to {shards} the partitions of"
            _check((await _ask_controller(cluster, request, action)).topic_errors, action)
        else:
            return counts
        raise BrokerAwayError(f"{', '.join(missing or narrow)}: not ready yet")

    return await patiently(attempt)


async def _create(cluster: Cluster, missing: dict[str, Settings], partitions: int) -> None:
    action = "create the topic"
    default_replicas, default_in_sync = await _defaults(cluster, next(iter(missing)))
    replicas = max(min(len(cluster.nodes), SAFE_REPLICAS), default_replicas, default_in_sync)
    in_sync = {IN_SYNC: max(replicas // 2 + replicas % 2, default_in_sync)}
    for fit in (dict, within_hosted_limits, only_essential):
        descriptions: list[Any] = [
            (topic, partitions, replicas, [], [(k, str(v)) for k, v in fit(own | in_sync).items()])
            for topic, own in missing.items()
        ]
        request = CreateTopicsRequest(descriptions, _TIMEOUT_MS, False)
        outcomes: list[Outcome] = (await _ask_controller(cluster, request, action)).topic_errors
        if created := [topic for topic, code, _ in outcomes if not code]:
            log.info("topics created", topics=created, partitions=partitions, replicas=replicas)
        refused = {topic: words for topic, code, words in outcomes if code in _AGAINST_POLICY}
        if not refused or fit is only_essential:
            break
        log.warning("the cluster refuses some settings; asking for less", refused=refused)
        missing = {topic: missing[topic] for topic in refused}
    _check(outcomes, action)


async def _defaults(cluster: Cluster, topic: str) -> tuple[int, int]:
    """The cluster's own number of replicas and of those in sync, as far as it tells."""
    action = "create the topic"
    try:
        answer = await _ask_controller(cluster, TrialCreation.of(topic, _TIMEOUT_MS), action)
    except NotImplementedError:
        return 1, 1
    _topic, code, words, _partitions, replicas, settings, _tags = answer.topics[0]
    if code == errors.TopicAlreadyExistsError.errno:
        raise BrokerAwayError(f"{topic} is being created")
    if code not in _AGAINST_POLICY:
        _check([(topic, code, words)], action)
    in_sync = next((value for name, value, *_ in settings or () if name == IN_SYNC), 1)
    return replicas, int(in_sync)


async def _ask_controller(cluster: Cluster, request: Any, action: str) -> Any:
    return await cluster.ask(cluster.controller, request, f"{action} ours", _WITHIN_S)


def _check(outcomes: list[Outcome], action: str) -> None:
    for topic, code, words in outcomes:
        error = errors.for_code(code)
        failure = f"cannot {action} {topic} ({words or error.message})"
        if error.retriable or code in (_TOO_FEW_NODES, _QUOTA_EXCEEDED):
            raise BrokerAwayError(failure)
        if code and code not in _DONE_BY_ANOTHER:
            raise BrokerError(f"{failure}; allow it, or do it by hand as docs/kafka.md describes")
