"""Connecting: protocol version, session, credentials, and what a failure means."""

import asyncio
import socket
import ssl
from uuid import uuid4

import aiomqtt
from paho.mqtt.client import MQTT_CLEAN_START_FIRST_ONLY
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.mqtt.adapter import SILENT, AiomqttLink
from streamauction.brokers.mqtt.keepalive import KEEPALIVE_S
from streamauction.brokers.mqtt.link import Link, Session
from streamauction.brokers.settings import BrokerSettings, hosts_of, password_of, tls_context_of

_AUCTIONEER_PING_S = 0.9
_TIMEOUT_S = 10
_RECEIVE_MAXIMUM = 2000
_SESSION_NEVER_EXPIRES = 0xFFFFFFFF
_UNSUPPORTED_VERSION = 132
# Client id not valid, bad user name or password, not authorised, banned, bad authentication method.
_REFUSED_FOR_GOOD = frozenset({133, 134, 135, 138, 140})


class _NoAnswerError(BrokerAwayError):
    """What a broker does when it does not speak our version."""


class Dialler:
    def __init__(self, settings: BrokerSettings) -> None:
        hosts = hosts_of(settings)
        if len(hosts) > 1:
            raise BrokerError("an MQTT URL names one host")
        self._host, self._port = hosts[0]
        self._settings = settings
        self._password = password_of(settings)
        self._tls = tls_context_of(settings)
        self._version: str = settings.mqtt_version

    async def __call__(self, session: Session | None) -> Link:
        if self._version != "auto":
            return await self._connect(self._version, session)
        try:
            link = await self._connect("5", session)
        except _NoAnswerError:
            return await self._connect("3.1.1", session)
        # MQTT 3.1.1 hides refusals, so a passing fault must never cause a downgrade.
        self._version = "5"
        return link

    async def _connect(self, version: str, session: Session | None) -> Link:
        _require_selector_loop()
        ping_s = _AUCTIONEER_PING_S if session else KEEPALIVE_S
        link = AiomqttLink(self._client(version, session), version, self._settings.prefix, ping_s)
        where = f"{self._host}:{self._port}"
        try:
            try:
                if not await link.open():
                    raise _NoAnswerError(f"{where} hung up; does it need TLS or a certificate?")
                if not link.limits.qos:
                    raise BrokerError(
                        f"the broker at {where} allows only QoS 0 (Maximum QoS), which loses "
                        "messages; allow QoS 1"
                    )
            except BaseException:
                await link.close()
                raise
        except aiomqtt.MqttError as error:
            code = getattr(getattr(error, "rc", None), "value", None)
            if code in _REFUSED_FOR_GOOD:
                raise BrokerError(f"the broker at {where} refused us: {error}") from None
            if isinstance(error.__context__, ssl.SSLCertVerificationError):
                raise BrokerError(f"the broker at {where} is not trusted: {error}") from None
            failure = _NoAnswerError if code == _UNSUPPORTED_VERSION else BrokerAwayError
            raise failure(f"cannot connect to {where}: {error}") from None
        return link

    def _client(self, version: str, session: Session | None) -> aiomqtt.Client:
        properties, lasting = None, session is not None and session.lasting
        if version == "5":
            properties = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
            properties.ReceiveMaximum = _RECEIVE_MAXIMUM
            properties.SessionExpiryInterval = _SESSION_NEVER_EXPIRES if lasting else 0
        return aiomqtt.Client(
            self._host,
            self._port,
            username=self._settings.username,
            password=self._password,
            logger=SILENT,
            identifier=session.client_id if session else f"streamauction{uuid4().hex[:10]}",
            protocol=aiomqtt.ProtocolVersion.V5 if properties else aiomqtt.ProtocolVersion.V311,
            clean_session=None if properties else not lasting,
            clean_start=not lasting if properties else MQTT_CLEAN_START_FIRST_ONLY,
            properties=properties,
            timeout=_TIMEOUT_S,
            keepalive=KEEPALIVE_S,
            tls_context=self._tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )


def _require_selector_loop() -> None:
    loop = asyncio.get_running_loop()
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        try:
            loop.add_reader(probe.fileno(), lambda: None)
        except NotImplementedError:
            raise BrokerError(
                "MQTT needs an event loop that can watch sockets, which Windows' default cannot. "
                "Run with `asyncio.Runner(loop_factory=asyncio.SelectorEventLoop).run(main())`"
            ) from None
        loop.remove_reader(probe.fileno())
