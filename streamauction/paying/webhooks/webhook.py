"""One signed post to a receiver of Standard Webhooks."""

import asyncio
import hmac
import re
import ssl
import time
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from ipaddress import ip_address
from pathlib import Path
from string import punctuation
from typing import Any, NamedTuple, cast
from urllib.parse import quote, urlsplit

import aiohttp
from aiohttp.connector import Connection
from yarl import URL

from streamauction.errors import StreamAuctionError

SECRET_VARIABLE = "STREAMAUCTION_SECRET"
_SECRET_BYTES_MIN = 16
_ANSWER_BYTES_MAX, _ANSWER_WAIT_S = 1 << 16, 0.5
_RETRY_AFTER_MAX_S = 3600.0
_ANSWER_START_BYTES = 4096
# Interim answers, such as 100 Continue, may come first.
_status_in = re.compile(
    rb"(?:HTTP/1\.[01] 1\d\d.*?\n\r?\n)*+HTTP/1\.[01] ([2-5]\d\d)[ \r\n]", re.DOTALL
).match
_answer_start = ContextVar[bytearray]("answer_start")


class Failure(NamedTuple):
    cause: str
    retry_after_s: float = 0.0


class _Tap:
    """Notes how an answer starts. aiohttp keeps the status back if it dislikes what follows."""

    def __init__(self, protocol: Any, start: bytearray) -> None:
        self._protocol = protocol
        self._start = start

    def data_received(self, data: bytes) -> None:
        self._start += data[: _ANSWER_START_BYTES - len(self._start)]
        self._protocol.data_received(data)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._protocol, name)


class _TappingConnector(aiohttp.TCPConnector):
    async def connect(self, *arguments: Any, **options: Any) -> Connection:
        connection = await super().connect(*arguments, **options)
        if connection.transport:
            tap = _Tap(connection.protocol, _answer_start.get())
            connection.transport.set_protocol(cast(asyncio.Protocol, tap))
        return connection


@dataclass(frozen=True)
class Endpoint:
    """A URL's path or query may hold a token, so only its origin is ever shown."""

    url: URL = field(repr=False)
    keys: list[bytes] = field(repr=False)
    timeout_s: float
    ca_file: Path | None = None
    ok_statuses: Collection[int] = ()
    """Those that say yes, besides 2xx."""

    @asynccontextmanager
    async def session(self) -> AsyncIterator[aiohttp.ClientSession]:
        try:
            tls = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise StreamAuctionError(f"cannot load {self.ca_file}: {error}") from None
        if self.ca_file:  # Python 3.13 would refuse a home-made authority with no key usage.
            tls.verify_flags &= ~ssl.VERIFY_X509_STRICT
        async with aiohttp.ClientSession(
            connector=_TappingConnector(ssl=tls),
            timeout=aiohttp.ClientTimeout(total=self.timeout_s),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            trust_env=False,
        ) as session:
            yield session

    async def post(
        self, session: aiohttp.ClientSession, message_id: str, body: bytes
    ) -> Failure | None:
        headers, start = self._headers(message_id, body), bytearray()
        _answer_start.set(start)
        try:
            async with session.post(
                self.url, data=body, headers=headers, allow_redirects=False
            ) as response:
                status, retry_after = response.status, response.headers.get("Retry-After", "")
                # Only the status counts. Reading the rest keeps the connection for the next post.
                with suppress(TimeoutError, aiohttp.ClientError):
                    await asyncio.wait_for(response.content.read(_ANSWER_BYTES_MAX), _ANSWER_WAIT_S)
        except aiohttp.ClientConnectorError as error:
            return Failure(str(error))
        except (TimeoutError, aiohttp.ClientError) as error:
            if found := _status_in(start):
                status, retry_after = int(found[1]), ""
            elif isinstance(error, TimeoutError):
                return Failure(f"no answer in {self.timeout_s:g} s")
            else:
                return Failure(f"no valid answer ({type(error).__name__})")  # Its text has the URL.
        if 200 <= status < 300 or status in self.ok_statuses:
            return None
        if status == HTTPStatus.GONE:
            raise StreamAuctionError(
                f"{self.url.origin()} answered 410 Gone, so it wants no more posts. "
                "What it has not taken stays in the store"
            )
        note = ", and no redirect is followed; see --ok-status" if 300 <= status < 400 else ""
        return Failure(f"status {status}{note}", seconds_until(retry_after))

    def _headers(self, message_id: str, body: bytes) -> dict[str, str]:
        timestamp = str(int(time.time()))
        signed = f"{message_id}.{timestamp}.".encode() + body
        signatures = (b64encode(hmac.digest(key, signed, "sha256")).decode() for key in self.keys)
        return {
            "content-type": "application/json",
            "user-agent": "streamauction",
            "webhook-id": message_id,
            "webhook-timestamp": timestamp,
            "webhook-signature": " ".join(f"v1,{signature}" for signature in signatures),
        }


def checked_url(text: str, allow_http: bool) -> URL:
    try:
        url = URL(text)
        if url.scheme not in ("http", "https") or not url.raw_host or not url.port:
            raise ValueError
        url.raw_host.encode("idna")
    except ValueError:
        raise StreamAuctionError("--to must be a URL such as https://HOST/PATH") from None
    if url.user or url.password:
        raise StreamAuctionError("keep credentials out of --to: the signature proves the sender")
    if url.scheme == "http" and not allow_http and not _is_loopback(url.raw_host):
        raise StreamAuctionError(
            f"plain HTTP to {url.host} lets others read payments and forge the answers; "
            "use https://, or add --allow-http"
        )
    # As it was given, for it may be signed. Only what HTTP cannot carry is escaped.
    path, query = (
        quote(part, punctuation, errors="surrogateescape") for part in urlsplit(text)[2:4]
    )
    return URL(f"{url.origin()}{path}{'?' * bool(query)}{query}", encoded=True)


def keys_in(secrets: str, source: str) -> list[bytes]:
    """Each secret signs each post, so that a receiver can change over from one to another."""
    keys = []
    for secret in secrets.split() or [""]:
        encoded = secret.removeprefix("whsec_").rstrip("=")
        try:
            keys.append(b64decode(encoded + "=" * (-len(encoded) % 4), validate=True))
        except ValueError:
            keys.append(b"")
    if min(map(len, keys)) < _SECRET_BYTES_MIN:
        raise StreamAuctionError(
            f"{source} must hold whsec_ and then at least {_SECRET_BYTES_MIN} bytes in base64; "
            'make a secret with: echo "whsec_$(openssl rand -base64 32)"'
        )
    return keys


def seconds_until(retry_after: str) -> float:
    """The header gives seconds or a date. Anything else asks for no wait."""
    seconds = 0.0
    with suppress(ValueError, OverflowError):
        if retry_after.strip().isdecimal():
            seconds = float(retry_after)
        elif moment := parsedate_tz(retry_after):
            seconds = mktime_tz(moment) - time.time()
    return min(max(seconds, 0.0), _RETRY_AFTER_MAX_S)


def _is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
