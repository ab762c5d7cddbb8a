"""The MQTT packets that we frame ourselves, and their reason codes in words.

PUBLISH and PUBACK carry all the traffic. paho spends several times as long on each as deciding and
storing a bid takes, so they are framed here, in bulk. Answers to pings are counted, DISCONNECT is
read for its reason, and every other packet is left to paho.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamauction.brokers.interface import BrokerRefusal, Ground
from streamauction.messages import cloudevents
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.printable import printable

DUP = 0x08
RETAIN = 0x01

_PUBLISH = 0x30
_PUBACK = 0x40
_PINGRESP = 0xD0
_DISCONNECT = 0xE0
_QOS_1 = 0x02
_CONTENT_TYPE = b"\x03"
_USER_PROPERTY = b"\x26"
_HEADING_BYTES_MAX = 1 << 17
_FIRST_FAILURE = 0x80
_GROUNDS = {
    0x87: Ground.DENIED,  # Not authorised.
    0x90: Ground.DENIED,  # Topic name invalid.
    0x95: Ground.TOO_LARGE,
    0x99: Ground.DENIED,  # Payload format invalid.
}


class Publication(NamedTuple):
    topic: bytes
    payload: bytes
    packet_id: int
    """0 at QoS 0, which is not acknowledged."""
    flags: int = 0
    """`DUP` and `RETAIN` among them."""


class _PassedOver(bytes):
    """Stands for a payload that was not kept. It has its length, for which it will be refused."""

    size = 0

    def __len__(self) -> int:
        return self.size


class PacketSplitter:
    """Sorts a stream of bytes into publications, confirmations, and packets for paho."""

    def __init__(self, version_5: bool, bytes_max_of: Callable[[bytes], float]) -> None:
        """`bytes_max_of` gives a topic's limit. A payload beyond it is never held in memory."""
        self._bytes_max_of = bytes_max_of
        self.publications: list[Publication] = []
        self.confirmations: list[tuple[int, int]] = []
        """Packet ids, each with its reason code."""
        self.pings_answered = 0
        self.disconnect: bytes | None = None
        """The broker's last words, after their fixed header."""
        self.others = bytearray()
        self._version_5 = version_5
        self._partial: list[bytes] = []
        self._bytes_missing = 0
        self._passing: Publication | None = None

    def feed(self, data: bytes) -> None:
        if self._passing:
            data, self._bytes_missing = data[self._bytes_missing :], self._bytes_missing - len(data)
            if self._bytes_missing > 0:
                return
            self.publications.append(self._passing)
            self._passing = None
        self._partial.append(data)
        self._bytes_missing -= len(data)
        if self._bytes_missing > 0:
            return
        data = b"".join(self._partial)
        start, size = 0, len(data)
        self._bytes_missing = 0
        while start < size:
            try:
                length, body = _read_varint(data, start + 1)
            except IndexError:
                break
            end = body + length
            if end > size:
                self._bytes_missing = end - size
                if length > MESSAGE_BYTES_MAX and data[start] & 0xF0 == _PUBLISH:
                    self._judge_large(data, start, body, end)
                break
            self._sort(data, start, body, end)
            start = end
        self._partial = [data[start:]] if start < size and not self._passing else []

    def _judge_large(self, data: bytes, start: int, at: int, end: int) -> None:
        try:
            topic, packet_id, at = self._heading(data, start, at)
        except IndexError:
            self._bytes_missing = 0  # Look again as soon as more has come.
            return
        # Properties are of no use to us, but a sender can put as much there as in a payload.
        if end - start > self._bytes_max_of(topic) + _HEADING_BYTES_MAX:
            payload = _PassedOver()
            payload.size = end - at if end - at > self._bytes_max_of(topic) else end - start
            self._passing = Publication(topic, payload, packet_id, data[start])

    def _heading(self, data: bytes, start: int, at: int) -> tuple[bytes, int, int]:
        """A PUBLISH's topic and packet id, and where its payload starts."""
        topic_end = at + 2 + (data[at] << 8 | data[at + 1])
        topic, at, packet_id = data[at + 2 : topic_end], topic_end, 0
        if data[start] & 0x06:
            packet_id = data[at] << 8 | data[at + 1]
            at += 2
        elif at > len(data):
            raise IndexError
        if self._version_5:
            properties_length, at = _read_varint(data, at)
            at += properties_length
        return topic, packet_id, at

    def _sort(self, data: bytes, start: int, at: int, end: int) -> None:
        kind = data[start] & 0xF0
        if kind == _PUBACK:
            reason = data[at + 2] if end - at > 2 else 0
            self.confirmations.append((data[at] << 8 | data[at + 1], reason))
        elif kind == _PUBLISH:
            topic, packet_id, at = self._heading(data, start, at)
            self.publications.append(Publication(topic, data[at:end], packet_id, data[start]))
        elif kind == _PINGRESP:
            self.pings_answered += 1
        elif kind == _DISCONNECT:
            self.disconnect = data[at:end]
        else:
            self.others += data[start:end]


def publish_packet(
    packet_id: int, topic: bytes, properties: bytes, body: bytes, retain: bool
) -> bytes:
    """At QoS 1. `properties` is empty on MQTT 3.1.1, and starts with its length on MQTT 5."""
    length = _varint(4 + len(topic) + len(properties) + len(body))
    return b"%c%b%b%b%b%b%b" % (
        _PUBLISH | _QOS_1 | retain,
        length,
        len(topic).to_bytes(2),
        topic,
        packet_id.to_bytes(2),
        properties,
        body,
    )


def puback_packets(packet_ids: list[int]) -> bytes:
    return b"".join([(0x40020000 | packet_id).to_bytes(4) for packet_id in packet_ids])


class EventProperties:
    """A message's CloudEvents attributes as MQTT 5 properties, in binary content mode."""

    def __init__(self, prefix: str) -> None:
        self._fixed = b"".join(
            (
                _CONTENT_TYPE + _text(cloudevents.CONTENT_TYPE.encode()),
                _USER_PROPERTY + _text(b"specversion") + _text(cloudevents.SPEC_VERSION.encode()),
                _USER_PROPERTY
                + _text(b"source")
                + _text(cloudevents.event_source(prefix).encode()),
                _USER_PROPERTY + _text(b"type"),
            )
        )
        self._id_name = _USER_PROPERTY + _text(b"id")

    def of(self, body: bytes) -> bytes:
        kind, event_id = cloudevents.event_type(body), cloudevents.event_id(body)
        properties = self._fixed + _text(kind) + self._id_name + _text(event_id)
        return _varint(len(properties)) + properties


NO_PROPERTIES = b"\x00"
PING = b"\xc0\x00"


def _text(text: bytes) -> bytes:
    return len(text).to_bytes(2) + text


def _varint(number: int) -> bytes:
    if number < 0x80:
        return number.to_bytes()
    return (number & 0x7F | 0x80).to_bytes() + _varint(number >> 7)


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    number = shift = 0
    while (byte := data[at]) & 0x80:
        number |= (byte & 0x7F) << shift
        shift += 7
        at += 1
    return number | byte << shift, at + 1


def refusal_of(code: int) -> BrokerRefusal | None:
    """What a PUBACK's code says. One that blames neither us nor the message may pass."""
    return (
        None
        if code < _FIRST_FAILURE
        else BrokerRefusal(_GROUNDS.get(code, Ground.BUSY), _name(code))
    )


def farewell_of(disconnect: bytes) -> BrokerRefusal:
    """What a DISCONNECT says, from the bytes after its fixed header."""
    code = disconnect[0] if disconnect else 0
    words = [_name(code)]
    properties = Properties(PacketTypes.DISCONNECT)  # type: ignore[no-untyped-call]
    with suppress(Exception):  # There may be none, and paho's errors differ between releases.
        properties.unpack(disconnect[1:])  # type: ignore[no-untyped-call]
    words += [getattr(properties, name, "") for name in ("ReasonString", "ServerReference")]
    cause = printable(": ".join(filter(None, words)))
    return BrokerRefusal(
        _GROUNDS.get(code, Ground.BUSY), f"the broker closed the connection: {cause}"
    )


def _name(code: int) -> str:
    # Mosquitto puts codes in PUBACK that belong to DISCONNECT.
    for packet in (PacketTypes.DISCONNECT, PacketTypes.PUBACK):
        with suppress(KeyError, ValueError):
            return str(ReasonCode(packet, identifier=code))
    return f"reason code {code}"
