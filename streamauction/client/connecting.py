"""Reaching an auctioneer: what a client checks first, and what it says when nobody answers."""

import logging
import re

from streamauction.brokers.interface import Broker
from streamauction.brokers.registry import broker_for
from streamauction.brokers.settings import BrokerSettings
from streamauction.errors import StreamAuctionError

MENTION_AFTER_S = 5.0

# With no handler set up, Python prints a warning on standard error.
log = logging.getLogger("streamauction.client")


def broker_at(broker: str | BrokerSettings) -> Broker:
    return broker_for(BrokerSettings(broker) if isinstance(broker, str) else broker)


def checked_name(name: str) -> str:
    """A client's name is one level of an MQTT topic."""
    if not re.fullmatch(r"[^/+#]{1,128}", name) or not name.isprintable():
        raise StreamAuctionError(
            f"the name {name!r} must be 1 to 128 printable characters, without / + or #"
        )
    return name


def mention_silence(broker: Broker) -> None:
    """Early, as a wrong prefix looks just like an auctioneer that is down."""
    log.warning("No auctioneer has answered yet at %s. Still trying.", broker.address)


def no_answer(broker: Broker, timeout_s: float, trouble: str | None) -> str:
    hint = f" (last, {trouble})" if trouble else ""
    return f"no answer within {timeout_s:g} s{hint}; is the auctioneer running at {broker.address}?"
