"""What every client checks before it connects."""

import re

from streamauction.brokers.interface import Broker
from streamauction.brokers.registry import broker_for
from streamauction.brokers.settings import BrokerSettings
from streamauction.errors import StreamAuctionError


def broker_at(broker: str | BrokerSettings) -> Broker:
    return broker_for(BrokerSettings(broker) if isinstance(broker, str) else broker)


def checked_name(name: str) -> str:
    """A client's name is one level of an MQTT topic."""
    if not re.fullmatch(r"[^/+#]{1,128}", name) or not name.isprintable():
        raise StreamAuctionError(
            f"the name {name!r} must be 1 to 128 printable characters, without / + or #"
        )
    return name
