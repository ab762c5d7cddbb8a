"""The HTTP routes, and the port that they listen on."""

import ipaddress
import logging
import re
import socket
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, closing
from importlib.resources import files

import structlog
from aiohttp import web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from pydantic_core import to_json

from streamauction.errors import StreamAuctionError
from streamauction.places.map_page import Tiles, image_sources
from streamauction.service.service import Service
from streamauction.web import metrics
from streamauction.web.views import Views

_LOOPBACK = "127.0.0.1"
_DEFAULT_PORT = 8642
_FILES = {
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/map.js": ("map.js", "text/javascript"),
    "/plots.js": ("plots.js", "text/javascript"),
    "/tables.js": ("tables.js", "text/javascript"),
    "/text.js": ("text.js", "text/javascript"),
}
_FIRST_VIEW_MARK = b"FIRST_VIEW"
_POLICY = "default-src 'self'; img-src {images}; base-uri 'none'; frame-ancestors 'none'"
HEADERS = {"X-Content-Type-Options": "nosniff", "Cache-Control": "no-store"}

log = structlog.get_logger()


def _is_our_fault(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


# aiohttp would log a traceback for every request that is not HTTP, such as one to https://.
_server_log = logging.getLogger(__name__)
_server_log.addFilter(_is_our_fault)


@asynccontextmanager
async def status_port(
    service: Service, address: str | None, tiles: Tiles | None = None
) -> AsyncIterator[str | None]:
    """Gives the page's URL. With no address it takes the usual port, or else any that is free."""
    if address == "off":
        yield None
        return
    with listen(address) as listener, closing(Views(service)) as views:
        host, port = listener.getsockname()[:2]
        application = _application(
            service, views, tiles, local=ipaddress.ip_address(host).is_loopback
        )
        runner = web.AppRunner(
            application, logger=_server_log, access_log=None, shutdown_timeout=0.2
        )
        await runner.setup()
        try:
            await web.SockSite(runner, listener).start()
            url = f"http://{f'[{host}]' if ':' in host else host}:{port}/"
            log.info("status page", url=url)
            yield url
        finally:
            await runner.cleanup()


def listen(address: str | None) -> socket.socket:
    if address is None:
        try:
            return socket.create_server((_LOOPBACK, _DEFAULT_PORT))
        except OSError:
            return socket.create_server((_LOOPBACK, 0))
    host, _, port = address.rpartition(":")
    host = host.strip("[]") or _LOOPBACK
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        return socket.create_server((host, int(port)), family=family)
    except (ValueError, OverflowError):
        raise StreamAuctionError(f"--http must be PORT or HOST:PORT, not {address!r}") from None
    except OSError as error:
        raise StreamAuctionError(f"cannot listen on {address}: {error.strerror}") from None


def _application(
    service: Service, views: Views, tiles: Tiles | None, local: bool
) -> web.Application:
    headers = HEADERS | {"Content-Security-Policy": _POLICY.format(images=image_sources(tiles))}

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        # A web page could otherwise point its own name at loopback, and read prices and bids.
        if local and not _is_local_name(request):
            raise web.HTTPForbidden(text="on loopback, use localhost or an IP address\n")
        response = await handler(request)
        response.headers.update(headers)
        return response

    async def live(_: web.Request) -> web.Response:
        return web.Response(text="live\n")

    async def ready(_: web.Request) -> web.Response:
        if service.ready:
            return web.Response(text="ready\n")
        return web.Response(status=503, text="the broker is away, or a restore is running\n")

    async def measurements(_: web.Request) -> web.Response:
        return web.Response(body=metrics.render(service), headers={"Content-Type": metrics.TYPE})

    template = _read("index.html")

    async def page(_: web.Request) -> web.Response:
        # With no `<` in it, no name can end the element that holds the data.
        data = to_json(await views.first() | {"tiles": tiles}).replace(b"<", rb"\u003c")
        body = template.replace(_FIRST_VIEW_MARK, data)
        return web.Response(body=body, content_type="text/html", charset="utf-8")

    async def overview(request: web.Request) -> web.Response:
        return _json(views.overview(request.query))

    async def shapes(request: web.Request) -> web.Response:
        return _json(await views.shapes(request.query.get("campaign", "")))

    async def user(request: web.Request) -> web.Response:
        campaign, name, skip = (request.query.get(key, "") for key in ("campaign", "user", "skip"))
        if not re.fullmatch(r"[0-9]{0,9}", skip):
            raise web.HTTPBadRequest(text="skip must be a number\n")
        return _json(await views.user(campaign, name, int(skip or 0)))

    application = web.Application(middlewares=[guard])
    application.add_routes(
        [
            web.get("/", page),
            web.get("/healthz", live),
            web.get("/readyz", ready),
            web.get("/metrics", measurements),
            web.get("/page/overview", overview),
            web.get("/page/shapes", shapes),
            web.get("/page/user", user),
            *(web.get(route, _static(*file)) for route, file in _FILES.items()),
        ]
    )
    return application


def _is_local_name(request: web.Request) -> bool:
    try:
        host = request.url.host or ""
        return host == "localhost" or bool(ipaddress.ip_address(host))
    except ValueError:
        return False


def _read(name: str) -> bytes:
    return (files(__package__) / "static" / name).read_bytes()


def _static(name: str, content_type: str) -> Callable[[web.Request], Awaitable[web.Response]]:
    body = _read(name)

    async def send(_: web.Request) -> web.Response:
        return web.Response(body=body, content_type=content_type, charset="utf-8")

    return send


def _json(content: object) -> web.Response:
    return web.Response(body=to_json(content), content_type="application/json")
