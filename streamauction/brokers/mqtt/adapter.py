"""A `Link` on aiomqtt. Every use of its and paho's private parts is in this file.

aiomqtt 2 acknowledges a message before we see it, hides a refused publish and the session-present
flag, and drops messages when its queue is full. So it connects and subscribes, while messages,
pings and DISCONNECT are taken out of the byte stream before paho reads it.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, cast

import aiomqtt

from streamauction.brokers.interface import BrokerAwayError, BrokerError, BrokerRefusal, Ground
from streamauction.brokers.mqtt import packets
from streamauction.brokers.mqtt.keepalive import KEEPALIVE_S, KeepAlive
from streamauction.brokers.mqtt.link import BrokerLimits, Link
from streamauction.brokers.mqtt.packets import Publication, farewell_of, refusal_of
from streamauction.brokers.mqtt.topics import bytes_max_of

_READ_BYTES = 1 << 18
_INBOX_MESSAGES_MAX = 4000
_INBOX_BYTES_MAX = 16 << 20
_TAKE_BYTES_MAX = 4 << 20
_CLOSE_TIMEOUT_S = 1.0
_PUBACK = 0x40

# aiomqtt logs paho's every packet and, as errors, things that are reported better from here.
SILENT = logging.Logger("aiomqtt", level=logging.CRITICAL)


class AiomqttLink(Link):
    def __init__(self, client: aiomqtt.Client, version: str, prefix: str, ping_s: float) -> None:
        super().__init__()
        self.version = version
        self._client = client
        self._paho = cast(Any, client._client)
        self._loop = asyncio.get_running_loop()
        self._splitter = packets.PacketSplitter(version == "5", partial(bytes_max_of, prefix))
        self._events = packets.EventProperties(prefix) if version == "5" else None
        self._ping_s = ping_s
        self._keepalive = KeepAlive(lambda: self._write(packets.PING), self._give_up)
        self._packet_id = 0
        self._unwritten: list[bytes] = []
        self._inbox_bytes = 0
        self._receive, self._paho._sock_recv = self._paho._sock_recv, self._bytes_for_paho
        self._paho.on_socket_open = partial(self._watch, self._loop.add_reader, self._read)
        self._paho.on_socket_register_write = partial(
            self._watch, self._loop.add_writer, self._paho.loop_write
        )
        self._paho.on_connect = self._connected
        self._paho.on_disconnect = self._disconnected
        client._disconnected.add_done_callback(self._failed)

    @property
    def responsive(self) -> bool:
        return self._keepalive.responsive and not self.lost.is_set()

    @property
    def quiet_s(self) -> float:
        return self._keepalive.quiet_s

    async def open(self) -> bool:
        """False says that the broker hung up without an answer. Raises `aiomqtt.MqttError`."""
        entering = asyncio.ensure_future(self._client.__aenter__())
        hanging_up = asyncio.ensure_future(self.lost.wait())
        try:
            await asyncio.wait((entering, hanging_up), return_when=asyncio.FIRST_COMPLETED)
            if not entering.done() and not self._client._connected.done():
                return False
            await entering
            return True
        except asyncio.CancelledError:
            # aiomqtt connects in a thread, which cannot be cancelled and would outlive `close`.
            await asyncio.wait(
                (entering, hanging_up),
                timeout=_CLOSE_TIMEOUT_S,
                return_when=asyncio.FIRST_COMPLETED,
            )
            if entering.done() and not entering.cancelled():
                entering.exception()
            raise
        finally:
            entering.cancel()
            hanging_up.cancel()

    async def subscribe(self, filters: Sequence[str]) -> None:
        if not self.limits.wildcards and (wild := [name for name in filters if "#" in name]):
            raise BrokerError(
                f"the broker allows no wildcard (Wildcard Subscription Available is 0), so "
                f"{wild[0]} cannot be read"
            )
        try:
            subscribing = self._client.subscribe([(name, 1) for name in filters])
            codes: Sequence[Any] = await self.unless_lost(subscribing)
        except aiomqtt.MqttError as error:
            raise BrokerAwayError(f"could not subscribe: {error}") from None
        for name, code in zip(filters, codes, strict=False):
            if code.value != 1:
                refusal = refusal_of(code.value)
                busy = refusal and refusal.ground is Ground.BUSY and self.version == "5"
                failure = BrokerAwayError if busy else BrokerError
                raise failure(f"the broker refused a QoS 1 subscription to {name}: {code}")

    async def unsubscribe(self, filters: Sequence[str]) -> None:
        try:
            await self.unless_lost(self._client.unsubscribe(list(filters)))
        except aiomqtt.MqttError as error:
            raise BrokerAwayError(f"could not unsubscribe: {error}") from None

    async def ping(self) -> None:
        await self.unless_lost(self._keepalive.ping().wait())

    def take(self, count_max: int) -> list[Publication]:
        inbox, taken, size = self.inbox, list[Publication](), 0
        while inbox and len(taken) < count_max and size < _TAKE_BYTES_MAX:
            taken.append(inbox.popleft())
            size += len(taken[-1].payload)
        self._inbox_bytes -= size
        if not (self._keepalive.listening or self._is_full() or self.lost.is_set()):
            self._keepalive.listening = True
            self._loop.add_reader(self._paho.socket(), self._drop_on_failure, self._read)
            # TLS may hold bytes that the socket no longer shows.
            self._loop.call_soon(self._drop_on_failure, self._read)
        return taken

    def publish(self, topic: bytes, body: bytes, retain: bool = False, event: bool = False) -> int:
        self._packet_id = packet_id = self._packet_id % 0xFFFF + 1
        properties = b""
        if self._events:
            properties = self._events.of(body) if event else packets.NO_PROPERTIES
        packet = packets.publish_packet(packet_id, topic, properties, body, retain)
        if len(packet) > self.limits.packet_bytes:
            cause = f"larger than the broker's limit of {self.limits.packet_bytes:,} bytes"
            refusal: BrokerRefusal | None = BrokerRefusal(Ground.TOO_LARGE, cause)
            self._loop.call_soon(self.on_confirmations, [(packet_id, refusal)])
        else:
            self._write(packet)
        return packet_id

    def acknowledge(self, packet_ids: list[int]) -> None:
        if packet_ids:
            self._write(packets.puback_packets(packet_ids))

    async def close(self) -> None:
        try:
            if not self.lost.is_set() and self._paho.is_connected():
                self._flush()
                with suppress(aiomqtt.MqttError, OSError, TimeoutError):
                    async with asyncio.timeout(_CLOSE_TIMEOUT_S):
                        await self._client.__aexit__(None, None, None)
        finally:
            self.lost.set()
            self._keepalive.stop()
            paho = self._paho
            paho._sock_close()
            # A thread that is still connecting must not call back into a loop that has ended.
            paho.on_socket_open = paho.on_socket_close = None
            paho.on_socket_register_write = paho.on_socket_unregister_write = None

    def _watch(
        self, add: Callable[..., None], step: Callable[[], object], paho: Any, _data: Any, sock: Any
    ) -> None:
        """aiomqtt would watch a closed socket's number, which may be another's by then."""

        def if_still_open() -> None:
            if paho.socket() is sock:
                add(sock.fileno(), self._drop_on_failure, step)

        self._loop.call_soon_threadsafe(if_still_open)

    def _drop_on_failure(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception:
            self._drop()

    def _write(self, packet: bytes) -> None:
        if not self._unwritten:
            self._loop.call_soon(self._flush)
        self._unwritten.append(packet)

    def _flush(self) -> None:
        data, self._unwritten = b"".join(self._unwritten), []
        if not data or self.lost.is_set():
            return
        written = 0
        if not self._paho.want_write():
            # Whatever goes wrong here happens again in paho's writer, which reports it.
            with suppress(OSError):
                written = self._paho.socket().send(data)
        if written < len(data):
            self._paho._packet_queue(_PUBACK, memoryview(data)[written:], 0, 1)

    def _read(self) -> None:
        if self.lost.is_set():
            return
        self._paho.loop_read()
        while not self.lost.is_set() and (self._splitter.others or self._tls_holds_bytes()):
            self._paho.loop_read()
        splitter = self._splitter
        if splitter.confirmations:
            confirmed, splitter.confirmations = splitter.confirmations, []
            self.on_confirmations([(packet, refusal_of(code)) for packet, code in confirmed])
        if splitter.publications:
            arrived, splitter.publications = splitter.publications, []
            self.inbox.extend(arrived)
            self._inbox_bytes += sum([len(publication.payload) for publication in arrived])
            if self._is_full() and not self.lost.is_set():
                # Brokers overshoot Receive Maximum, and QoS 0 ignores it. TCP pushes back instead.
                self._keepalive.listening = False
                self._loop.remove_reader(self._paho.socket())
            self.on_publication()
        if splitter.disconnect is not None:
            self.farewell = farewell_of(splitter.disconnect)
            self._drop()

    def _bytes_for_paho(self, count_max: int) -> bytes:
        others = self._splitter.others
        if not others:
            data: bytes = self._receive(_READ_BYTES)
            if not data:
                return data
            self._acknowledge_tcp_at_once()
            self._splitter.feed(data)
            if not self._keepalive.responsive:
                self.on_end_of_silence()
            self._keepalive.heard(self._splitter.pings_answered)
            self._splitter.pings_answered = 0
            if not others:
                raise BlockingIOError
        data = bytes(others[:count_max])
        del others[:count_max]
        return data

    def _acknowledge_tcp_at_once(self) -> None:
        # A broker without TCP_NODELAY, as Mosquitto is by default, otherwise stalls for 40 ms.
        if hasattr(socket, "TCP_QUICKACK"):
            self._paho.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)

    def _tls_holds_bytes(self) -> bool:
        pending = getattr(self._paho.socket(), "pending", None)
        return pending is not None and pending() > 0

    def _is_full(self) -> bool:
        return len(self.inbox) >= _INBOX_MESSAGES_MAX or self._inbox_bytes >= _INBOX_BYTES_MAX

    def _connected(self, paho: Any, data: Any, flags: Any, code: Any, properties: Any) -> None:
        self.session_present = flags.session_present
        self.limits = _limits_of(properties)
        # The pings are ours: paho tells nobody of a slow answer, and 2.1 ignores Server Keep Alive.
        keepalive_s = getattr(properties, "ServerKeepAlive", 0) or KEEPALIVE_S
        self._keepalive.start(min(self._ping_s, keepalive_s / 3))
        self._client._on_connect(paho, data, flags, code, properties)

    def _give_up(self, cause: str) -> None:
        self.farewell = BrokerRefusal(Ground.BUSY, cause)
        self._drop()

    def _drop(self) -> None:
        self.lost.set()
        self._paho._sock_close()

    def _disconnected(self, *details: Any) -> None:
        self.lost.set()
        self._client._on_disconnect(*details)

    def _failed(self, disconnected: asyncio.Future[None]) -> None:
        if not disconnected.cancelled():
            disconnected.exception()  # Asking marks it as seen, so asyncio does not log it.
        self.lost.set()


def _limits_of(connack: object) -> BrokerLimits:
    unstated = BrokerLimits()
    return BrokerLimits(
        window=min(unstated.window, getattr(connack, "ReceiveMaximum", unstated.window)),
        packet_bytes=getattr(connack, "MaximumPacketSize", unstated.packet_bytes),
        qos=getattr(connack, "MaximumQoS", unstated.qos),
        retain=bool(getattr(connack, "RetainAvailable", True)),
        wildcards=bool(getattr(connack, "WildcardSubscriptionAvailable", True)),
        session_expiry_s=getattr(connack, "SessionExpiryInterval", None),
    )
