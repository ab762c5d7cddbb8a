"""What each topic should be like. Missing ones are created, and the others inspected."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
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
from streamauction.brokers.kafka.client.cluster import Cluster, Coordinator, Role
from streamauction.brokers.kafka.client.failures import (
    NOT_ALLOWED,
    MissingApiError,
    check,
    patiently,
)
from streamauction.brokers.kafka.client.wire import TrialCreation
from streamauction.brokers.kafka.topics import Topics
from streamauction.messages.durations import DAY_MS
from streamauction.messages.limits import CONTROL_BYTES_MAX, MESSAGE_BYTES_MAX
from streamauction.messages.streams import LATEST_BY_CAMPAIGN, Stream

Settings = dict[str, Any]

SAFE_REPLICAS, SAFE_IN_SYNC = 3, 2
IN_SYNC = "min.insync.replicas"
_UNCLEAN = "unclean.leader.election.enable"
_COMMON = {
    "cleanup.policy": "delete",
    _UNCLEAN: "false",
    # Room for the largest arrival with its key and headers, also when it is forwarded.
    "max.message.bytes": 2 * MESSAGE_BYTES_MAX,
}
_FOR_EVER = {"retention.ms": -1, "retention.bytes": -1}
# The segment being written is never compacted, and a takeover reads all of it.
_INDEX = {"cleanup.policy": "compact", "segment.bytes": 16 << 20, "segment.ms": DAY_MS}
# The broker's clock, so that a gateway's wrong one can neither expire nor reorder the input.
_INPUT = {
    "retention.ms": 30 * DAY_MS,
    "retention.bytes": -1,
    "message.timestamp.type": "LogAppendTime",
}
_LARGE = {"max.message.bytes": CONTROL_BYTES_MAX + MESSAGE_BYTES_MAX}
_HOSTED_MESSAGE_BYTES_MAX, _HOSTED_SEGMENT_BYTES_MIN = 8 << 20, 50 << 20
_ESSENTIAL = {"cleanup.policy", "retention.ms", "retention.bytes"}
_CHECKED = [*_ESSENTIAL, "message.timestamp.type", IN_SYNC, _UNCLEAN]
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


def wanted_settings(topics: Topics) -> dict[str, Settings]:
    own: dict[str, Settings] = {topic: {} for topic in topics.of.values()}
    own[topics.journal] = own[topics.of[Stream.DECISIONS]] = _FOR_EVER
    own[topics.state] = _INDEX
    own[topics.arrivals] = _INPUT
    own[topics.control] = _INPUT | _LARGE
    own[topics.of[Stream.RESULTS]] = {"retention.ms": DAY_MS} | _LARGE
    for stream in LATEST_BY_CAMPAIGN:
        own[topics.of[stream]] = {"cleanup.policy": "compact"} | _LARGE
    return {topic: _COMMON | settings for topic, settings in own.items()}


def within_hosted_limits(settings: Settings) -> Settings:
    """Those of Confluent Cloud."""
    fitted = {name: value for name, value in settings.items() if name != _UNCLEAN}
    fitted["max.message.bytes"] = min(fitted["max.message.bytes"], _HOSTED_MESSAGE_BYTES_MAX)
    if "segment.bytes" in fitted:
        fitted["segment.bytes"] = _HOSTED_SEGMENT_BYTES_MIN
    return fitted


def only_essential(settings: Settings) -> Settings:
    return {name: value for name, value in settings.items() if name in _ESSENTIAL}


class Inspector:
    """Someone else may have made the topics, and may change them while we run."""

    def __init__(self, cluster: Cluster, topics: Topics) -> None:
        self._cluster = cluster
        self._topics = topics
        self._wanted = wanted_settings(topics)
        self._found: dict[str, Settings] = {}
        self._said: set[str] = set()

    def in_sync_needed(self, topic: str) -> int:
        return int(self._found.get(topic, {}).get(IN_SYNC, 1))

    async def inspect(self) -> None:
        """Raises at a setting that erases messages, and warns once of each that risks some."""
        resources = [(ConfigResourceType.TOPIC, topic, _CHECKED) for topic in self._wanted]
        action = "read the settings of our topics"
        described = []
        with suppress(MissingApiError):
            request = DescribeConfigsRequest(resources, False)
            described = (await self._cluster.ask_any(request, action)).resources
        for code, _message, _type, topic, entries in described:
            if code not in NOT_ALLOWED:
                check(code, action)
                self._found[topic] = {name: value for name, value, *_ in entries if value}
        for topic, found in self._found.items():
            wanted = self._wanted[topic]["cleanup.policy"]
            if wanted == "delete" and "compact" in found.get("cleanup.policy", ""):
                raise BrokerError(
                    f"{topic} is compacted, which would erase all but each campaign's last "
                    "message; set cleanup.policy=delete"
                )
        for risk in self._risks():
            if risk not in self._said:
                self._said.add(risk)
                log.warning(risk)

    def _risks(self) -> Iterator[str]:
        topics, decisions = self._topics, self._topics.of[Stream.DECISIONS]
        if hidden := sorted(self._wanted.keys() - self._found.keys()):
            yield f"cannot check the settings of {', '.join(hidden)}; allow DescribeConfigs"
        vital = [topics.journal, topics.state, decisions, topics.arrivals, topics.control]
        if weak := [topic for topic in vital if self._is_weak(topic)]:
            yield (
                f"weakly replicated, so that the loss of one node can lose decisions or bids: "
                f"{', '.join(weak)}; give each {SAFE_REPLICAS} replicas, "
                f"{IN_SYNC}={SAFE_IN_SYNC} and {_UNCLEAN}=false"
            )
        for topic in (topics.journal, decisions):
            for name in _FOR_EVER:
                if self._found.get(topic, {}).get(name, "-1") != "-1":
                    yield f"{topic} will expire; set {name}=-1"
        for topic in (topics.arrivals, topics.control):
            yield from _risks_to_input(topic, self._found.get(topic, {}))
        for topic, found in self._found.items():
            wanted, policy = self._wanted[topic]["cleanup.policy"], found.get("cleanup.policy", "")
            if wanted == "compact" and "delete" in policy and found.get("retention.ms") != "-1":
                yield f"{topic} will expire; set cleanup.policy=compact"

    def _is_weak(self, topic: str) -> bool:
        found, replicas = self._found.get(topic, {}), self._cluster.replicas
        return (
            any(r.assigned < SAFE_IN_SYNC for at, r in replicas.items() if at.topic == topic)
            or int(found.get(IN_SYNC, SAFE_IN_SYNC)) < SAFE_IN_SYNC
            or found.get(_UNCLEAN) == "true"
        )


def _risks_to_input(topic: str, found: Mapping[str, str]) -> Iterator[str]:
    if 0 <= int(found.get("retention.ms", -1)) < DAY_MS:
        yield f"{topic} may expire unread; set retention.ms to a day or more"
    if found.get("retention.bytes", "-1") != "-1":
        yield f"{topic} may expire unread; set retention.bytes=-1"
    if found.get("message.timestamp.type") == "CreateTime":
        yield f"{topic} trusts its senders' clocks; set message.timestamp.type=LogAppendTime"


async def ensure_topics(cluster: Cluster, topics: Topics) -> dict[str, int]:
    """Returns every topic's partition count. To create them twice, or late, does no harm."""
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
    except MissingApiError:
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
            raise BrokerError(
                f"{failure}; allow it, or do it by hand as docs/programme/kafka.md describes"
            )
