"""The port that faces strangers: who is calling, how much they may send, and the process."""

import asyncio
import ipaddress
import logging
import socket
import sqlite3
import ssl
from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache, partial
from importlib.resources import files
from pathlib import Path, PurePath
from typing import Any

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from pydantic_core import to_json

from streamauction.client import BrokerSettings
from streamauction.concurrency import first_to_end
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.gateway import api, openapi, people
from streamauction.gateway.auctioneer import AuctioneerLink
from streamauction.gateway.earning.agent import Agent
from streamauction.gateway.earning.allowance import PersonLimits
from streamauction.gateway.people import Caller, Person
from streamauction.gateway.rates import Limiter, Rate, TooManyError
from streamauction.gateway.readings.checks import REASONS
from streamauction.gateway.readings.intake import KEEP_UNBOUGHT_MS, keep_sweeping
from streamauction.gateway.routes import (
    ANYBODY,
    ROUTES,
    STATUSES,
    Call,
    Handlers,
    Route,
    identity_of,
)
from streamauction.gateway.store import Store, UnavailableError, transaction
from streamauction.messages.replies import ErrorReply
from streamauction.places.map_page import Tiles, image_sources, map_script
from streamauction.web.server import HEADERS, listen

_REFUSED = Rate("requests that are refused", 200, 10)
_BYTES = Rate("bytes", 200_000_000, 300_000)
_PACKED_FROM_BYTES = 1500
_BODY_WAIT_S = 120
_IDLE_S = 75
_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".json": "application/json",
    ".svg": "image/svg+xml",
    ".webmanifest": "application/manifest+json",
}
_JSON_HEADERS = HEADERS | {"Content-Type": "application/json"}

log = structlog.get_logger()
# aiohttp quotes a request that it cannot parse, with its token.
_silent = logging.Logger(__name__, level=logging.CRITICAL + 1)


@dataclass(frozen=True)
class Options:
    broker: BrokerSettings
    name: str
    data: Path
    http: str = "127.0.0.1:0"
    tls: tuple[Path, Path | None] | None = None
    """The certificate, and its key unless that is in the same file."""
    behind_proxy: bool = False
    allow_http: bool = False
    contact: str | None = None
    tiles: Tiles | None = None
    policy: PersonLimits = field(default_factory=PersonLimits)
    rate_factor: float = 1.0
    desk: bool = False
    """Only the demo lets a click on the map stand for a step."""
    gather_ms: int | None = None


async def serve(options: Options, on_ready: Callable[[str], object] = lambda url: None) -> None:
    """Until it is cancelled. `on_ready` is given the URL once readings can be stored."""
    context = _tls_context(*options.tls) if options.tls else None
    with closing(listen(options.http)) as listener:
        host, port = listener.getsockname()[:2]
        is_local = ipaddress.ip_address(host).is_loopback
        if not (is_local or context or options.behind_proxy or options.allow_http):
            raise StreamAuctionError(
                f"on {host}, tokens and positions would travel in the clear; "
                "give --tls-cert, --behind-proxy or --allow-http"
            )
        url = f"{'https' if context else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"
        with Store.serving(options.data) as store:
            link = AuctioneerLink(options.broker, options.name, store)
            with transaction(store.reader):
                people.settle_name(store.reader, options.name)
            limiter = Limiter(options.rate_factor)
            agent = Agent(store, link, limiter, options.policy, options.gather_ms)
            handlers = Handlers(store, link, agent, limiter, options.policy, _page_of(options))
            port_run = _Port(handlers, options).run(listener, context, partial(on_ready, url))
            sweeping = keep_sweeping(store, link.campaigns)
            await first_to_end(store.run(), agent.run(), sweeping, link.run(), port_run)


def _page_of(options: Options) -> api.PageSettings:
    tiles = options.tiles
    return api.PageSettings(
        tiles=tiles and api.TileSource(url=tiles.url, credit=tiles.credit),
        contact=options.contact,
        desk=options.desk,
        keep_unbought=KEEP_UNBOUGHT_MS // 1000,
        reasons={refusal.value: words for refusal, words in REASONS.items()},
    )


def _tls_context(certificate: Path, key: Path | None) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise StreamAuctionError(
            f"{certificate} and {key or 'itself'} are not a PEM certificate and its "
            f"unencrypted key: {error.strerror}"
        ) from None
    return context


class _Port:
    def __init__(self, handlers: Handlers, options: Options) -> None:
        self._handlers, self._options = handlers, options
        self._limiter = handlers.limiter
        self._have_asked: set[object] = set()
        images = image_sources(options.tiles)
        self._page_headers = HEADERS | {
            "Cache-Control": "no-cache",
            "Referrer-Policy": "strict-origin",
            "Content-Security-Policy": f"default-src 'self'; img-src 'self' {images}; "
            "base-uri 'none'; frame-ancestors 'none'",
        }

    async def run(
        self,
        listener: socket.socket,
        context: ssl.SSLContext | None,
        on_ready: Callable[[], object],
    ) -> None:
        application = web.Application(middlewares=[self._guard])
        for route in ROUTES:
            path = route.path.replace("}", ":[^/]+}")
            application.router.add_route(route.method, path, partial(self._answer, route))
            if "{token}" in route.path:  # Somebody will paste it into an app with a final slash.
                application.router.add_route(route.method, f"{path}/", partial(self._answer, route))
        for name, content in _files():
            path = "/" if name == "index.html" else f"/{name}"
            application.router.add_get(path, partial(self._send_file, name, cache(content)))
        runner = web.AppRunner(
            application,
            logger=_silent,
            access_log=None,
            keepalive_timeout=_IDLE_S,
            shutdown_timeout=0.5,
        )
        await runner.setup()
        try:
            await web.SockSite(runner, listener, ssl_context=context, backlog=1024).start()
            on_ready()
            await self._keep_house(runner, context)
        finally:
            await runner.cleanup()

    async def _keep_house(self, runner: web.AppRunner, context: ssl.SSLContext | None) -> None:
        """Hangs up on those who connect and ask nothing, and takes up a renewed certificate."""
        silent: set[Any] = set()
        while runner.server:
            await asyncio.sleep(_IDLE_S / 5)
            connections = set(runner.server.connections)
            self._have_asked &= connections
            for connection in (silent & connections) - self._have_asked:
                connection.force_close()
            silent = connections - self._have_asked
            if context and (tls := self._options.tls):
                try:
                    _tls_context(*tls)  # One that fails half way would spoil the context in use.
                    context.load_cert_chain(*tls, password="")
                except (StreamAuctionError, OSError) as error:
                    log.warning("the certificate in use is kept", cause=str(error))

    @web.middleware
    async def _guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        self._have_asked.add(request.protocol)
        try:
            try:
                return await handler(request)
            except web.HTTPMethodNotAllowed as error:
                self._limiter.spend(_REFUSED, self._address_of(request))
                allowed = error.headers["Allow"]
                refusal = RefusedError("not_allowed", f"this route takes {allowed}")
                return _refusing(refusal, 405, {"Allow": allowed})
            except web.HTTPNotFound:
                self._limiter.spend(_REFUSED, self._address_of(request))
                raise RefusedError("not_found", "no such route; see /openapi.json") from None
            except sqlite3.OperationalError as error:
                raise UnavailableError(f"the gateway cannot read its store ({error})") from None
        except RefusedError as refusal:
            status = STATUSES.get(refusal.code, 409)
            if isinstance(refusal, TooManyError):
                return _refusing(refusal, status, {"Retry-After": str(refusal.wait_s)})
            more = {401: {"WWW-Authenticate": "Bearer"}, 503: {"Retry-After": "2"}}
            return _refusing(refusal, status, more.get(status, {}))
        except Exception:
            log.exception("a request failed")
            return _refusing(RefusedError("internal", "the gateway failed; see its log"), 500, {})

    async def _answer(self, route: Route, request: web.Request) -> web.Response:
        caller = None if None in route.rates else self._caller_of(request)
        rate = route.rates.get(type(caller) if caller else None)
        if rate is None:
            self._limiter.spend(_REFUSED, identity_of(caller))
            who = "a key; a person's readings deliver" if isinstance(caller, Person) else "a person"
            raise RefusedError("not_allowed", f"this route is for {who}")
        with self._limiter.admitting(rate, identity_of(caller) or self._address_of(request)):
            body = await _body_of(request, route.bytes_max)
            if isinstance(caller, Person):
                self._limiter.spend(_BYTES, identity_of(caller), len(body))
                self._limiter.check_work(caller.id)
            parameters = {**request.query, **request.match_info}
            reply = await route.handler(self._handlers, Call(caller, parameters, body))
        return _response(reply, _JSON_HEADERS)

    async def _send_file(
        self, name: str, content: Callable[[], bytes], request: web.Request
    ) -> web.Response:
        self._limiter.spend(ANYBODY, self._address_of(request))
        kind = _TYPES.get(PurePath(name).suffix, "application/octet-stream")
        return _response(content(), self._page_headers | {"Content-Type": f"{kind}; charset=utf-8"})

    def _caller_of(self, request: web.Request) -> Caller:
        """A good token is never refused for the wrong ones that came from the same address."""
        scheme, _, token = request.headers.get("Authorization", "").partition(" ")
        token = request.match_info.get("token") or (token if scheme.lower() == "bearer" else "")
        if caller := people.caller_with(self._handlers.store.reader, token.strip()):
            return caller
        self._limiter.spend(_REFUSED, self._address_of(request))
        if token:
            raise RefusedError("unauthorized", "the token is not known, or has been revoked")
        raise RefusedError("unauthorized", "give a token, as Authorization: Bearer TOKEN")

    def _address_of(self, request: web.Request) -> str | None:
        """Only the last address that is forwarded comes from the proxy and not from the caller."""
        if self._options.behind_proxy and "X-Forwarded-For" in request.headers:
            return request.headers.getall("X-Forwarded-For")[-1].rpartition(",")[2].strip()[:64]
        return request.remote


def _files() -> Iterator[tuple[str, Callable[[], bytes]]]:
    yield "openapi.json", lambda: to_json(openapi.document(), indent=1)
    yield "map.js", lambda: map_script().encode()
    folder = files(__package__) / "static"
    for file in folder.iterdir() if folder.is_dir() else ():
        yield file.name, file.read_bytes


async def _body_of(request: web.Request, bytes_max: int) -> bytes:
    """The limit also holds for a body that is chunked or compressed."""
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_WAIT_S):
            while max(len(body), request.content_length or 0) <= bytes_max:
                if not (chunk := await request.content.readany()):
                    return bytes(body)
                body += chunk
    except (TimeoutError, ConnectionError, HttpProcessingError, web.RequestPayloadError):
        raise RefusedError("malformed", "the body did not arrive whole") from None
    raise RefusedError("too_large", f"the body is over the limit of {bytes_max:,} bytes")


def _response(body: bytes, headers: dict[str, str]) -> web.Response:
    response = web.Response(body=body, headers=headers, zlib_executor_size=1 << 16)
    if len(body) > _PACKED_FROM_BYTES:
        response.enable_compression()  # Riders pay for their data.
        response.headers["Vary"] = "Accept-Encoding"
    return response


def _refusing(refusal: RefusedError, status: int, headers: dict[str, str]) -> web.Response:
    body = ErrorReply.of(refusal).encode()
    return web.Response(status=status, body=body, headers=_JSON_HEADERS | headers)
