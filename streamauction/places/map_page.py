"""The map that every page shares: its script, its street tiles, and its place in a lone file."""

import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from importlib.resources import files
from typing import Literal

import h3
from pydantic_core import to_json

from streamauction.errors import StreamAuctionError
from streamauction.places.cells import common_resolution

# Narrow enough that the origin is safe to put in a content policy.
_TILE_URL = re.compile(r"(https?://(?:[\w.-]+|\[[\da-f:]+\])(?::\d+)?)/\S*", re.ASCII | re.I)


@dataclass(frozen=True)
class Tiles:
    """Where street tiles come from, and the credit that their owner wants."""

    url: str
    credit: str

    @classmethod
    def named(cls, url: str | None, credit: str | None) -> "Tiles | None":
        """The source that `--tiles` and `--tiles-credit` name, if they name one."""
        if not url and not credit:
            return None
        if not url or not _TILE_URL.fullmatch(url) or any(f"{{{p}}}" not in url for p in "zxy"):
            raise StreamAuctionError(
                "--tiles must be one host's URL with {z}, {x} and {y} in it, "
                "such as https://tiles.example.org/{z}/{x}/{y}.png"
            )
        if not credit or not credit.strip():
            raise StreamAuctionError("--tiles needs --tiles-credit: the words its owner asks for")
        return cls(url, credit)


@dataclass(frozen=True)
class MapLayer:
    """One value of each cell that the map can be coloured by."""

    title: str
    unit: str = ""
    scale: Literal["green", "heat"] = "green"
    # Up to six rising values that part the colours. With none, round ones are chosen.
    breaks: Sequence[float] | None = None
    missing: str = "none"


def map_script(name: str = "map.js") -> str:
    return (files("streamauction") / "web" / "static" / name).read_text(encoding="utf-8")


def outline_of(cell: str) -> list[tuple[float, float]]:
    """A cell's corners as the map takes them: (latitude, longitude)."""
    return [(round(lat, 6), round(lon, 6)) for lat, lon in h3.cell_to_boundary(cell)]


def image_sources(tiles: Tiles | None) -> str:
    """For the `img-src` of a page's content policy."""
    return f"data: {'/'.join(tiles.url.split('/')[:3])}" if tiles else "data:"


def content_policy(tiles: Tiles | None = None) -> str:
    """For a page with a `map_figure`: no other script runs, and only the tiles are fetched."""
    digest = b64encode(sha256(_figure_script().encode()).digest()).decode()
    return (
        f"default-src 'none'; img-src {image_sources(tiles)}; style-src 'unsafe-inline'; "
        f"script-src 'sha256-{digest}'"
    )


def map_figure(
    layers: Sequence[MapLayer],
    tasks: Iterable[tuple[str, Sequence[float | None]]],
    tiles: Tiles | None = None,
) -> Iterator[str]:
    """A page's one map, as pieces of HTML. Each task has a value for each layer.

    Tasks that are not H3 cells are shown as squares.
    """
    yield '<figure class="cell-map" style="margin: 0"><script type="application/json">'
    yield f'{{"layers":{_json(layers)},"tiles":{_json(tiles)},"cells":['
    for number, (task, values) in enumerate(tasks):
        outline = None if common_resolution([task]) is None else outline_of(task)
        yield (",\n" if number else "\n") + _json([task, outline, values])
    yield "]}</script><noscript>The map needs JavaScript.</noscript></figure>"
    yield f'<script type="module">{_figure_script()}</script>'


@cache
def _figure_script() -> str:
    return map_script() + map_script("map_figure.js")


def _json(content: object) -> str:
    # With no `<` in it, no name can end the element that holds the data.
    return to_json(content, inf_nan_mode="null").decode().replace("<", r"\u003c")
