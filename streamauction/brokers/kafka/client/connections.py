"""Carries one request to one node, once, and within a time limit.

aiokafka's producer and consumer send requests again unasked, which can tear a transaction, and
wait on a silent node for minutes. So only its connections and its wire formats are used.
"""

import asyncio
import logging
import ssl
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable
from math import inf
from typing import Any, NamedTuple

from aiokafka import errors
from aiokafka.conn import AIOKafkaConnection
from aiokafka.protocol.admin import SaslAuthenticateRequest

from streamauction.brokers.interface import BrokerAwayError, BrokerError
from streamauction.brokers.kafka.client.failures import MissingApiError, UnansweredError
from streamauction.brokers.settings import BrokerSettings, hosts_of, password_of, tls_context_of
from streamauction.messages.moments import now_ms

Address = tuple[str, int]

ANSWER_WITHIN_S = 5.0
_DOUBLINGS_MAX = 3
_IDLE_MS = 180_000  # Less than the common load balancers allow.
_NEVER_MS = 3_600_000
_SHARE_OF_A_SESSION = 0.75
_NOT_OFFERED = (errors.IncompatibleBrokerVersion, NotImplementedError)
_FAILURES = (errors.KafkaError, OSError)
_LOGIN_REFUSED = (errors.SaslAuthenticationFailed, errors.IllegalSaslStateError)

# Each cause is reported once, by us.
logging.getLogger("aiokafka.conn").setLevel(logging.CRITICAL)


class TurnedAwayError(BrokerAwayError):
    """One node refused our login or our TLS. If no node lets us in, waiting will not help."""


class Access:
    """How to reach the cluster and be let in."""

    def __init__(self, settings: BrokerSettings) -> None:
        self.url = settings.url
        self.hosts = hosts_of(settings)
        self.now_ms: Callable[[], int] = now_ms
        """For records. Kafka refuses one from the future, and soon deletes one from the past."""
        tls, password = tls_context_of(settings), password_of(settings)
        protocol = "SSL" if tls else "PLAINTEXT"
        self.security: dict[str, Any] = {"security_protocol": protocol, "ssl_context": tls}
        if settings.username is not None:
            if password is None:
                raise BrokerError("--username needs STREAMAUCTION_PASSWORD or --password-file")
            self.security |= {
                "security_protocol": f"SASL_{protocol}",
                "sasl_mechanism": settings.sasl_mechanism,
                "sasl_plain_username": settings.username,
                "sasl_plain_password": password,
            }


class _Connection(AIOKafkaConnection):  # type: ignore[misc]
    """A node hangs up on a request that comes after its `connections.max.reauth.ms`."""

    usable_until = inf

    def send(self, request: Any, expect_response: bool = True) -> Any:
        try:
            answer = super().send(request, expect_response)
        except _NOT_OFFERED:
            name = getattr(request, "API_NAME", type(request).__name__.removesuffix("Request"))
            raise MissingApiError(
                f"{self.host}:{self.port} does not offer Kafka's {name} API (key "
                f"{request.API_KEY}) in a version that we speak; streamauction needs a cluster "
                "with transactions and consumer groups, as Apache Kafka has"
            ) from None
        is_login = isinstance(request, SaslAuthenticateRequest)
        return self._note_session(answer, time.monotonic()) if is_login else answer

    async def _note_session(self, answering: Awaitable[Any], asked_at: float) -> Any:
        answer = await answering
        if lifetime_ms := getattr(answer, "session_lifetime_ms", 0):
            self.usable_until = asked_at + _SHARE_OF_A_SESSION * lifetime_ms / 1000
        return answer


class _Line(NamedTuple):
    connection: _Connection
    stream: asyncio.StreamWriter

    def cut(self) -> None:
        self.stream.transport.abort()  # A tidy close waits for a silent peer.
        self.connection.close()


class Connections:
    """Each request has a connection to itself, as a node answers those on one in turn."""

    def __init__(self, access: Access, client_id: str) -> None:
        self._access = access
        self._client_id = client_id
        self._idle: defaultdict[Address, list[_Line]] = defaultdict(list)
        self._timeouts: Counter[tuple[Address, int]] = Counter()

    async def ask(self, address: Address, request: Any, action: str, within_s: float) -> Any:
        """Raises `UnansweredError` if it was sent, and another `BrokerAwayError` if it was not."""
        line, kind = await self._line_to(address), (address, request.API_KEY)
        try:
            # A large message on a slow link gets more time at each attempt.
            async with asyncio.timeout(within_s * 2 ** min(self._timeouts[kind], _DOUBLINGS_MAX)):
                answer = await line.connection.send(request)
        except BaseException as error:
            line.cut()
            if not isinstance(error, _FAILURES):
                raise
            cause = "closed the connection"
            if isinstance(error, TimeoutError):
                cause = "does not answer"
                self._timeouts[kind] += 1
                self.close_idle()  # What silenced one has most likely silenced all.
            raise UnansweredError(f"could not {action}: {_name(address)} {cause}") from None
        self._timeouts.pop(kind, None)
        self._idle[address].append(line)
        return answer

    def close_idle(self) -> None:
        for lines in self._idle.values():
            while lines:
                lines.pop().cut()

    async def _line_to(self, address: Address) -> _Line:
        idle = self._idle[address]
        while idle:
            line = idle.pop()
            if line.connection.connected() and time.monotonic() < line.connection.usable_until:
                return line
            line.cut()
        connection = _Connection(
            *address,
            client_id=self._client_id,
            request_timeout_ms=_NEVER_MS,
            max_idle_ms=_IDLE_MS,
            **self._access.security,
        )
        try:
            async with asyncio.timeout(ANSWER_WITHIN_S):
                _, stream = await connection.connect()
        except (*_FAILURES, ValueError) as error:
            raise self._why_not(address, error) from None
        return _Line(connection, stream)

    def _why_not(self, address: Address, error: Exception) -> BrokerAwayError:
        url, origin = self._access.url, error.__cause__ or error
        if isinstance(error, errors.UnsupportedSaslMechanismError):
            return TurnedAwayError(
                f"{url} refused our login: it does not offer this --sasl-mechanism. Only PLAIN "
                "and SCRAM are spoken, not OAUTHBEARER or the IAM of Amazon MSK"
            )
        if isinstance(error, _LOGIN_REFUSED):
            return TurnedAwayError(
                f"{url} refused our login; check --username, its password and "
                f"--sasl-mechanism ({type(error).__name__})"
            )
        if isinstance(origin, ssl.SSLError) and origin.errno == ssl.SSL_ERROR_SSL:
            return TurnedAwayError(f"TLS with {url} failed: {origin}")
        cause = f"{_name(address)} does not answer; does it need TLS or --username?"
        if isinstance(error, OSError) and error.errno:
            cause = str(error)
        return BrokerAwayError(f"cannot connect to {url}: {cause}")


def _name(address: Address) -> str:
    return f"{address[0]}:{address[1]}"
