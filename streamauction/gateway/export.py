"""What a campaign bought: each reading as a table, or each cell's typical value as a map.

Readings pass through one by one, so memory grows with the cells and never with the readings.
"""

from collections.abc import Iterable, Iterator
from math import log10

from pydantic_core import to_json

from streamauction.files.pages import PAGE_END, page_start
from streamauction.gateway.earning.trips import BoughtReading
from streamauction.messages.campaign import Readings
from streamauction.messages.moments import format_ms, from_ms
from streamauction.places.cell_geometry import geometry_of
from streamauction.places.map_page import MapLayer, Tiles, content_policy, map_figure
from streamauction.printable import counted

_STYLE = "body { --map-land: #f6f5f0 }"


class CellSummary:
    """One cell's readings. Decibels are averaged as energy: 60 and 80 make 77, not 70."""

    __slots__ = (
        "_energy",
        "_in_decibels",
        "_mean",
        "_values",
        "count",
        "first_ms",
        "last_ms",
        "most",
    )

    def __init__(self, first: BoughtReading, in_decibels: bool) -> None:
        self.count = self._values = 0
        self.first_ms = self.last_ms = first.time_ms
        self.most = self._mean = self._energy = 0.0
        self._in_decibels = in_decibels

    def add(self, reading: BoughtReading) -> None:
        self.count += 1
        self.first_ms = min(self.first_ms, reading.time_ms)
        self.last_ms = max(self.last_ms, reading.time_ms)
        if (value := reading.value) is None:
            return
        self._values += 1
        self._mean += value / self._values - self._mean / self._values
        # Energy is kept as a multiple of the loudest reading's, so that no level can overflow it.
        if self._values == 1:
            self.most = value
        elif value > self.most:
            self._energy *= 10 ** ((self.most - value) / 10)
            self.most = value
        self._energy += 10 ** ((value - self.most) / 10)

    @property
    def typical(self) -> float | None:
        if not self._values:
            return None
        if self._in_decibels:
            return round(self.most + 10 * log10(self._energy / self._values), 2)
        return float(f"{self._mean:.6g}")


def is_in_decibels(terms: Readings) -> bool:
    return (terms.unit or "").strip().lower().startswith(("db", "decibel"))


def summaries(readings: Iterable[BoughtReading], terms: Readings) -> dict[str, CellSummary]:
    cells: dict[str, CellSummary] = {}
    in_decibels = is_in_decibels(terms)
    for reading in readings:
        if reading.cell not in cells:
            cells[reading.cell] = CellSummary(reading, in_decibels)
        cells[reading.cell].add(reading)
    return dict(sorted(cells.items()))


def as_csv(readings: Iterable[BoughtReading]) -> Iterator[str]:
    """No field is anybody's text, so none needs quotes."""
    yield "time,lat,lon,value,accuracy,cell\r\n"
    for cell, time_ms, *figures in readings:
        shown = ",".join("" if figure is None else repr(figure) for figure in figures)
        yield f"{format_ms(time_ms)},{shown},{cell}\r\n"


def as_geojson(campaign: str, terms: Readings, readings: Iterable[BoughtReading]) -> Iterator[str]:
    head = {"type": "FeatureCollection", "campaign": campaign, "quantity": terms.quantity}
    head |= {"unit": terms.unit, "average": "energy" if is_in_decibels(terms) else "arithmetic"}
    yield to_json(head).decode()[:-1] + ',"features":['
    for number, (cell, summary) in enumerate(summaries(readings, terms).items()):
        properties = {"cell": cell, "count": summary.count, "value": summary.typical}
        properties |= {"first": format_ms(summary.first_ms), "last": format_ms(summary.last_ms)}
        feature = {"type": "Feature", "id": cell, "geometry": geometry_of(cell)}
        yield (",\n" if number else "\n") + to_json(feature | {"properties": properties}).decode()
    yield "\n]}\n"


def as_html(
    campaign: str, terms: Readings, readings: Iterable[BoughtReading], tiles: Tiles | None = None
) -> Iterator[str]:
    """A page that fetches nothing, but for the tiles if a source is named."""
    cells = summaries(readings, terms)
    yield page_start(campaign, _STYLE, content_policy(tiles))
    yield f"<p>{_extent(cells)}</p>"
    if cells:
        has_values = any(summary.typical is not None for summary in cells.values())
        measured = MapLayer(f"Typical {terms.quantity or 'value'}", terms.unit or "", "heat")
        layers = [measured, MapLayer("Readings")] if has_values else [MapLayer("Readings")]
        rows = (
            (cell, [_for_a_label(summary.typical), summary.count][-len(layers) :])
            for cell, summary in cells.items()
        )
        yield from map_figure(layers, rows, tiles)
        yield f"<p>{_caveats(terms, has_values)}</p>"
    yield PAGE_END


def _for_a_label(value: float | None) -> float | None:
    if value is None:
        return None
    return round(value, 1) if abs(value) >= 10 else float(f"{value:.3g}")


def _extent(cells: dict[str, CellSummary]) -> str:
    if not cells:
        return "Nothing has been bought yet."
    count = sum(summary.count for summary in cells.values())
    first = from_ms(min(summary.first_ms for summary in cells.values()))
    last = from_ms(max(summary.last_ms for summary in cells.values()))
    return (
        f"{counted(count, 'reading')} bought in {counted(len(cells), 'cell')}, "
        f"from {first:%Y-%m-%d %H:%M} to {last:%Y-%m-%d %H:%M} UTC."
    )


def _caveats(terms: Readings, has_values: bool) -> str:
    notes = ["Point at a cell, or tap it, for its figures."]
    if has_values and is_in_decibels(terms):
        notes.append("Decibels are averaged as energy, so loud moments weigh more.")
    elif has_values:
        notes.append("A cell's typical value is the mean of its readings.")
    if terms.quantity == "noise":
        notes.append("Phones are not calibrated: compare places, and do not judge a legal limit.")
    return " ".join(notes)
