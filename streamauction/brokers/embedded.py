"""A broker on loopback for trying things out. It speaks MQTT 3.1.1 and keeps nothing on disk."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from streamauction.brokers.interface import BrokerError
from streamauction.messages.limits import CONTROL_BYTES_MAX

_HOST = "127.0.0.1"


@contextmanager
def embedded_broker(port: int | None = None, preferred_port: int = 0) -> Iterator[str]:
    """Gives its URL. It runs in a child process, which ends when this one does."""
    try:
        import iotcore  # It has no wheel for musl, and nothing else needs it.
    except ImportError as error:
        raise BrokerError(
            f"the embedded broker needs the package iotcore ({error}); "
            "install it, or name a broker with --broker"
        ) from None
    port = port or free_port(preferred_port if port is None else 0)
    # The limit is above ours, so that an oversized message gets an error and not a hang-up.
    broker = iotcore.Broker(port=port, listen=_HOST, max_payload_size=2 * CONTROL_BYTES_MAX)
    try:
        broker.start(timeout=30)
    except (OSError, RuntimeError) as error:
        raise BrokerError(f"cannot start the embedded broker on port {port}: {error}") from None
    try:
        yield f"mqtt://{_HOST}:{port}"
    finally:
        broker.stop(timeout=1)


def free_port(preferred: int = 0) -> int:
    with suppress(OSError), socket.create_server((_HOST, preferred)) as probe:
        return int(probe.getsockname()[1])
    with socket.create_server((_HOST, 0)) as probe:
        return int(probe.getsockname()[1])
