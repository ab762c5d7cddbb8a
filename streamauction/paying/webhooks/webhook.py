"""One signed post to a receiver of Standard Webhooks."""

import asyncio
import hmac
import ssl
import time
from base64 import b64decode, b64encode
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from email.utils import mktime_tz, parsedate_tz
from http import HTTPStatus
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

import aiohttp
from yarl import URL

from streamauction.errors import StreamAuctionError

SECRET_VARIABLE = "STREAMAUCTION_SECRET"
_SECRET_BYTES_MIN = 16
_ANSWER_BYTES_MAX, _ANSWER_WAIT_S = 1 << 16, 0.5
_RETRY_AFTER_MAX_S = 3600.0


class Failure(NamedTuple):
    cause: str
    retry_after_s: float = 0.0


@dataclass(frozen=True)
class Endpoint:
    """A URL's path or query may hold a token, so only its origin is ever shown."""

    url: URL = field(repr=False)
    keys: list[bytes] = field(repr=False)
    timeout_s: float
    ca_file: Path | None = None

    @asynccontextmanager
    async def session(self) -> AsyncIterator[aiohttp.ClientSession]:
        try:
            tls = ssl.create_default_context(cafile=self.ca_file)
        except OSError as error:
            raise StreamAuctionError(f"cannot load {self.ca_file}: {error}") from None
        async with aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(ssl=tls),
            timeout=aiohttp.ClientTimeout(total=self.timeout_s),
            cookie_jar=aiohttp.DummyCookieJar(),
            auto_decompress=False,
            trust_env=False,
        ) as session:
            yield session

    async def post(
        self, session: aiohttp.ClientSession, message_id: str, body: bytes
    ) -> Failure | None:
        headers = self._headers(message_id, body)
        try:
            async with session.post(
                self.url, data=body, headers=headers, allow_redirects=False
            ) as response:
                status, retry_after = response.status, response.headers.get("Retry-After", "")
                # Only the status counts. Reading the rest keeps the connection for the next post.
                with suppress(TimeoutError, aiohttp.ClientError):
                    await asyncio.wait_for(response.content.read(_ANSWER_BYTES_MAX), _ANSWER_WAIT_S)
        except TimeoutError:
            return Failure(f"no answer in {self.timeout_s:g} s")
        except aiohttp.ClientConnectorError as error:
            return Failure(str(error))
        except aiohttp.ClientError as error:
            return Failure(f"no valid answer ({type(error).__name__})")  # Its text has the URL.
        if 200 <= status < 300:
            return None
        if status == HTTPStatus.GONE:
            raise StreamAuctionError(
                f"{self.url.origin()} answered 410 Gone, so it wants no more posts. "
                "What it has not taken stays in the store"
            )
        note = ", and no redirect is followed" if 300 <= status < 400 else ""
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
    return url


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
