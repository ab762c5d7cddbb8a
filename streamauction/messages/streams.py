"""The streams of messages. Each is a topic on Kafka and a tree of topics on MQTT."""

from enum import StrEnum

DEFAULT_PREFIX = "streamauction"


class Stream(StrEnum):
    ARRIVALS = "arrivals"
    DECISIONS = "decisions"
    ERRORS = "errors"
    RECEIPTS = "receipts"
    CAMPAIGNS = "campaigns"
    SUMMARIES = "summaries"
    CONTROL = "control"
    RESULTS = "results"
    RESEND = "resend"
    RESENT = "resent"


MQTT_ONLY = frozenset({Stream.RESEND, Stream.RESENT})
"""Kafka keeps its decisions, so a payer there reads them again from the topic."""

LATEST_BY_CAMPAIGN = frozenset({Stream.CAMPAIGNS, Stream.SUMMARIES})
"""A newcomer needs each campaign's last message: retained on MQTT, compacted on Kafka."""
