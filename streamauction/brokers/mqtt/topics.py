"""Topic names, which are `<prefix>/<stream>/<address>`, and the auctioneer's client ids."""

from functools import lru_cache
from math import inf
from urllib.parse import quote

from streamauction.brokers.interface import Outbound
from streamauction.brokers.mqtt.link import Session
from streamauction.messages.limits import CONTROL_BYTES_MAX, MESSAGE_BYTES_MAX
from streamauction.messages.streams import LATEST_BY_CAMPAIGN, Stream

PRESENCE = "presence"
"""The topic of the claim, which only auctioneers use."""
OPEN = "open"
"""The topic of a JSON array of the open campaigns, by which a list of them is known to be whole."""

# A reply's topic is longer than the request's, and must still fit in MQTT's 65,535 bytes.
_ADDRESS_CHARACTERS_MAX = 1024


def input_session(prefix: str) -> Session:
    return Session(f"{prefix}-auctioneer".replace("/", "-"), lasting=True)


def output_session(prefix: str) -> Session:
    return Session(f"{input_session(prefix).client_id}-out", lasting=False)


def address_of(message: Outbound) -> str:
    if message.stream in LATEST_BY_CAMPAIGN:
        return level_of(message.campaign or "")
    return message.address


def level_of(campaign: str) -> str:
    """Percent-encoded, so that it is one level and never a wildcard."""
    return quote(campaign, safe="")


@lru_cache(maxsize=4096)
def topic_of(prefix: str, stream: str, address: str) -> bytes:
    return (f"{prefix}/{stream}/{address}" if address else f"{prefix}/{stream}").encode()


def filter_of(prefix: str, stream: Stream, address: str | None) -> str:
    return topic_of(prefix, stream, "#" if address is None else address).decode()


@lru_cache(maxsize=1024)
def origin_of(prefix: str, topic: bytes) -> tuple[Stream, str] | None:
    """The stream and the address, or None for a topic that is not ours."""
    stream, _, address = topic.decode(errors="replace").removeprefix(f"{prefix}/").partition("/")
    if stream not in list(Stream):
        return None
    return Stream(stream), address if len(address) <= _ADDRESS_CHARACTERS_MAX else ""


def bytes_max_of(prefix: str, topic: bytes) -> float:
    """What the auctioneer reads has a limit."""
    stream = (origin_of(prefix, topic) or (None,))[0]
    if stream in (Stream.ARRIVALS, Stream.RESEND):
        return MESSAGE_BYTES_MAX
    return CONTROL_BYTES_MAX if stream is Stream.CONTROL else inf
