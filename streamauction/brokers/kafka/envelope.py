"""What travels beside a message's body: its key, its sender, and its CloudEvents attributes."""

from streamauction.brokers.kafka.client.records import Headers
from streamauction.messages import cloudevents
from streamauction.messages.limits import NAME_CHARACTERS_MAX

_SENDER = "gateway"


def sender_in(headers: Headers) -> str:
    """Cut short and made UTF-8, as it is stored and echoed."""
    for name, value in headers:
        if name == _SENDER and value:
            return value.decode(errors="replace")[:NAME_CHARACTERS_MAX]
    return ""


def key_of(campaign: str | None) -> bytes | None:
    return None if campaign is None else campaign.encode()


def addressed(address: str) -> Headers:
    return [(_SENDER, address.encode())] if address else []


class EventHeaders:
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
