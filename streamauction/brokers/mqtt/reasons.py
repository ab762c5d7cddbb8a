"""MQTT 5's reason codes, in words."""

from contextlib import suppress

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from streamauction.brokers.refusals import Ground, Refusal
from streamauction.printable import printable

_FIRST_FAILURE = 0x80
_GROUNDS = {
    0x87: Ground.DENIED,  # Not authorised.
    0x90: Ground.DENIED,  # Topic name invalid.
    0x95: Ground.TOO_LARGE,
    0x99: Ground.DENIED,  # Payload format invalid.
}


def refusal_of(code: int) -> Refusal | None:
    """What a PUBACK's code says. One that blames neither us nor the message may pass."""
    return None if code < _FIRST_FAILURE else Refusal(_GROUNDS.get(code, Ground.BUSY), _name(code))


def farewell_of(disconnect: bytes) -> Refusal:
    """What a DISCONNECT says, from the bytes after its fixed header."""
    code = disconnect[0] if disconnect else 0
    words = [_name(code)]
    properties = Properties(PacketTypes.DISCONNECT)  # type: ignore[no-untyped-call]
    with suppress(Exception):  # There may be none, and paho's errors differ between releases.
        properties.unpack(disconnect[1:])  # type: ignore[no-untyped-call]
    words += [getattr(properties, name, "") for name in ("ReasonString", "ServerReference")]
    cause = printable(": ".join(filter(None, words)))
    return Refusal(_GROUNDS.get(code, Ground.BUSY), f"the broker closed the connection: {cause}")


def _name(code: int) -> str:
    # Mosquitto puts codes in PUBACK that belong to DISCONNECT.
    for packet in (PacketTypes.DISCONNECT, PacketTypes.PUBACK):
        with suppress(KeyError, ValueError):
            return str(ReasonCode(packet, identifier=code))
    return f"reason code {code}"
