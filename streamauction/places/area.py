"""The H3 cells of a GeoJSON area, each with its value, and where it may not be what was meant."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, pairwise
from math import radians, sin
from typing import Any

import h3

from streamauction.files.numerals import read_float
from streamauction.files.sheet import words_of
from streamauction.files.source import quoted
from streamauction.messages.limits import CAMPAIGN_TASKS_MAX
from streamauction.messages.money import read_amount
from streamauction.places.cells import extent_of, route_cells
from streamauction.places.geojson import Feature, features_of
from streamauction.places.sphere import (
    EARTH_RADIUS_KM,
    Place,
    circle,
    is_on_the_globe,
    spelt,
    unwrapped,
)

# An estimate this close to the limit is settled by counting.
_ESTIMATE_SLACK = 1.1
# H3 reserves memory for a polygon's whole bounding box.
_BOX_CELLS_MAX = 30 * CAMPAIGN_TASKS_MAX
# Districts differ in worth, but seldom by as much as this.
_VALUE_RATIO_MAX = 10
_RADIUS_KM_MAX = 1000
_RADIUS_WORDS = frozenset({"radius", "rayon", "radio", "raio", "raggio", "straal", "umkreis"})
_BUFFER_WORDS = frozenset({"buffer", "buff", "diameter"})
_is_lon_first = re.compile(r"CRS\W{0,2}84|\AEPSG:4326\Z", re.I).search

KM_IN_A_UNIT = {"m": 0.001, "km": 1.0, "none": 0.0}


@dataclass(frozen=True)
class AreaKeys:
    """The keys of a campaign file that say how its area is read. None leaves it to convention."""

    resolution: int
    cell_value: Decimal | None = None
    value_property: str | None = None
    axis_order: str | None = None
    radius_unit: str | None = None


def area_values(area: Any, keys: AreaKeys, warn: Callable[[str], None]) -> dict[str, Decimal]:
    """A feature's own value beats `cell_value`, and the higher of two own values wins."""
    resolution, features = keys.resolution, list(features_of(area))
    doubts = [*_doubts_about_length(area, features), *_doubts_about_shapes(features, keys)]
    for number, feature in enumerate(features, 1):
        if keys.axis_order == "lat-lon":
            feature.swap_axes()
        _check_places(feature, number)
        if km_in_a_unit := KM_IN_A_UNIT[keys.radius_unit or "none"]:
            _draw_circles(feature, km_in_a_unit, number)
        # Simplifying a boundary collapses its smallest rings, which enclose nothing.
        feature.polygons = [
            [ring for ring in polygon if _has_area(ring)]
            for polygon in feature.polygons
            if polygon and _has_area(polygon[0])
        ]
    _check_size([polygon for feature in features for polygon in feature.polygons], resolution)
    name = (keys.value_property or "value").strip().lower()
    own_values = [_value_of(feature, name, number) for number, feature in enumerate(features, 1)]
    if keys.value_property and name != "none" and all(value is None for value in own_values):
        raise ValueError(f"value_property: no feature has the property {quoted(name)}")
    values: dict[str, Decimal] = {}
    for own_value, feature in sorted(zip(own_values, features, strict=True), key=_rank):
        value = keys.cell_value if own_value is None else own_value
        for cells in _cells_of(feature, resolution):
            if value is None:
                raise ValueError("a feature has no value property; give it one, or set cell_value")
            values.update(dict.fromkeys(cells, value))
            if len(values) > CAMPAIGN_TASKS_MAX:
                raise _too_large(resolution)
    if not values:
        raise ValueError("holds no polygon with three corners, no line and no point")
    doubts += _doubts_about_values(set(values.values()), keys)
    doubts += _doubts_about_axes(area, values, keys)
    for doubt in doubts:
        warn(doubt)
    return dict(sorted(values.items()))


def _doubts_about_values(values: set[Decimal], keys: AreaKeys) -> Iterator[str]:
    """Other programs write `value` too: the seconds of an isochrone, the class of a raster."""
    given, low, high = keys.cell_value, min(values), max(values)
    if given is None or keys.value_property:
        return
    if given not in values:
        fate = "went unused, as the features have a property `value`"
    elif high > _VALUE_RATIO_MAX * given or low * _VALUE_RATIO_MAX < given:
        fate = "is far from the property `value` that some features have"
    else:
        return
    worth = (
        f"Every cell is worth {low:f}" if low == high else f"Cells are worth {low:f} to {high:f}"
    )
    yield (
        f"cell_value ({given:f}) {fate}. {worth}. "
        'If that property is money, set value_property = "value". If not, set it to "none".'
    )


def _doubts_about_axes(area: Any, cells: Collection[str], keys: AreaKeys) -> Iterator[str]:
    """EPSG's systems put the latitude first. Some servers obey that in GeoJSON, and some do not."""
    crs = area.get("crs") if isinstance(area, dict) else None
    name = next((v for k, v in _fields(crs) if k in ("name", "code", "href")), crs)
    if name and not keys.axis_order and not _is_lon_first(str(name)):
        centre = extent_of(cells).centre
        if is_on_the_globe(centre[::-1]):
            yield (
                f"its crs, {quoted(str(name))}, may put the latitude first. It was read as lying "
                f'at {spelt(centre)}. If that is right, set axis_order = "lon-lat". '
                f'If it lies at {spelt(centre[::-1])}, set it to "lat-lon".'
            )


def _doubts_about_length(area: Any, features: list[Feature]) -> Iterator[str]:
    """Map servers send a long answer in pages, and say so only beside its features."""
    beside = {k: v for k, v in area.items() if k != "features"} if isinstance(area, dict) else {}
    is_a_collection = isinstance(area, dict) and "features" in area
    for key, value in _fields(beside if is_a_collection else None):
        word, text = "".join(words_of(key)), str(value).lower()
        is_a_count = word in ("numbermatched", "totalfeatures", "totalcount", "total")
        if (
            (word in ("exceededtransferlimit", "truncated", "hasmore") and text == "true")
            or (is_a_count and (read_float(text) or 0) > len(features))
            or (word == "rel" and text == "next")
            or (word == "next" and text.startswith("http"))
            or (word == "remark" and "error" in text)
        ):
            yield (
                f"it is cut short: the server that sent it says {key} = {text[:60]}, and "
                f"it holds {len(features):,} of the features. Download it whole."
            )
            break
    empty = [n for n, f in enumerate(features, 1) if not (f.points or f.lines or f.polygons)]
    if empty:
        yield f"{_some(empty)} no geometry, and so no cells."


def _doubts_about_shapes(features: list[Feature], keys: AreaKeys) -> Iterator[str]:
    """GeoJSON has no circle, so each program keeps a radius in its own way and its own unit."""
    circles, corridors, outlines = [], [], []
    for number, feature in enumerate(features, 1):
        if feature.points and _size_of(feature, _RADIUS_WORDS):
            circles.append(number)
        elif (feature.points or feature.lines) and _size_of(feature, _RADIUS_WORDS | _BUFFER_WORDS):
            corridors.append(number)
        elif any(line[0] == line[-1] and _has_area(line) for line in feature.lines):
            outlines.append(number)
    if circles and not keys.radius_unit:
        yield (
            f"{_some(circles)} a radius, which was not used: a point gives one cell. For the whole "
            'circle, set radius_unit = "m" or "km". For the one cell, set it to "none".'
        )
    if corridors and keys.radius_unit != "none":
        yield (
            f"{_some(corridors)} a buffer or a radius, which was not used: only the cells on the "
            'line or point count. Draw a polygon, or set radius_unit = "none".'
        )
    if outlines and not any(feature.polygons for feature in features):
        yield (
            f"{_some(outlines)} a closed line, which gives only the cells along it. "
            "For the cells inside it, make it a Polygon."
        )


def _some(numbers: list[int]) -> str:
    more = len(numbers) - 1
    return f"feature {numbers[0]} " + (f"and {more:,} more have" if more else "has")


def _fields(node: Any, depth: int = 3) -> Iterator[tuple[str, Any]]:
    """The keys that hold one value, also in the objects and lists just below."""
    for item in node if isinstance(node, list) else [node]:
        for key, value in item.items() if isinstance(item, dict) else ():
            if not isinstance(value, dict | list):
                yield key, value
            elif depth:
                yield from _fields(value, depth - 1)


def _size_of(feature: Feature, words: frozenset[str]) -> str | None:
    for key, value in _fields([feature.properties, feature.other_members]):
        is_named = any(word in words or "radius" in word for word in words_of(key[:100]))
        if is_named and re.match(r"\s*[0.,]*[1-9]", str(value)):
            return str(value)
    return None


def _draw_circles(feature: Feature, km_in_a_unit: float, number: int) -> None:
    if feature.points and (radius := _size_of(feature, _RADIUS_WORDS)):
        radius_km = km_in_a_unit * (read_float(radius) or 0) if "," not in radius else 0
        if not 0 < radius_km <= _RADIUS_KM_MAX:
            cause = f"must be a plain number, of up to {_RADIUS_KM_MAX:,} km"
            raise ValueError(f"feature {number}: its radius, {quoted(radius)}, {cause}")
        feature.polygons += [[circle(point, radius_km)] for point in feature.points]


def _rank(valued: tuple[Decimal | None, Feature]) -> Decimal:
    return Decimal(-1) if valued[0] is None else valued[0]


def _value_of(feature: Feature, name: str, number: int) -> Decimal | None:
    for key, value in feature.properties.items() if name != "none" else ():
        if key.strip().lower() == name and value is not None:
            try:
                return read_amount(value.strip() if isinstance(value, str) else value)
            except ValueError as error:
                cure = 'if it is not money, set value_property = "none"'
                raise ValueError(f"feature {number}: {name}: {error}; {cure}") from None
    return None


def _has_area(ring: list[Place]) -> bool:
    return len(set(ring)) > 2


def _check_places(feature: Feature, number: int) -> None:
    for place in chain(feature.points, *feature.lines, *chain.from_iterable(feature.polygons)):
        if not is_on_the_globe(place):
            raise ValueError(
                f"feature {number}: {list(place)} is not [longitude, latitude]; "
                "export it as WGS 84 (EPSG:4326), or see axis_order"
            )


def _check_size(polygons: list[list[list[Place]]], resolution: int) -> None:
    # By bounding box, so that a polygon that is listed twice counts once.
    estimates: dict[tuple[Place, ...], float] = {}
    for outline, *holes in polygons:
        longitude, latitude = outline[0]
        cell_km2 = h3.cell_area(h3.latlng_to_cell(latitude, longitude, resolution), "km^2")
        box = _box(unwrapped(outline))
        area_km2 = _area_km2(unwrapped(outline)) - sum(map(_area_km2, map(unwrapped, holes)))
        estimates[tuple(box)] = area_km2 / cell_km2
        if area_km2 / cell_km2 > _ESTIMATE_SLACK * CAMPAIGN_TASKS_MAX:
            raise _too_large(resolution)
        if box[1][0] - box[0][0] >= 180 or _area_km2(box) / cell_km2 > _BOX_CELLS_MAX:
            raise ValueError("a polygon spans too much of the globe; split it into smaller ones")
    # Polygons may overlap, so their sum proves less than a single one does.
    if sum(estimates.values()) > 3 * CAMPAIGN_TASKS_MAX:
        raise _too_large(resolution)


def _cells_of(feature: Feature, resolution: int) -> Iterator[list[str]]:
    routes = feature.lines + [[point] for point in feature.points]
    for polygon in feature.polygons:
        rings = [[place[::-1] for place in ring] for ring in polygon]
        try:
            inside = h3.h3shape_to_cells(h3.LatLngPoly(*rings), resolution)
        except h3.H3BaseException:
            raise ValueError("H3 cannot fill a polygon; simplify or split it") from None
        if inside:
            yield inside
        else:
            # A polygon that holds no cell's centre still asks for the cells it lies in.
            routes.append(polygon[0])
    for route in routes:
        cells = route_cells(route, resolution, CAMPAIGN_TASKS_MAX)
        if cells is None:
            raise _too_large(resolution)
        yield cells


def _box(ring: list[Place]) -> list[Place]:
    longitudes, latitudes = zip(*ring, strict=True)
    west, east, south, north = min(longitudes), max(longitudes), min(latitudes), max(latitudes)
    return [(west, south), (east, south), (east, north), (west, north)]


def _area_km2(ring: list[Place]) -> float:
    doubled = sum(
        radians(end[0] - start[0]) * (sin(radians(start[1])) + sin(radians(end[1])))
        for start, end in pairwise(ring + ring[:1])
    )
    return abs(doubled) / 2 * EARTH_RADIUS_KM**2


def _too_large(resolution: int) -> ValueError:
    return ValueError(
        f"holds more than the limit of {CAMPAIGN_TASKS_MAX:,} cells at resolution {resolution}; "
        "lower the resolution (each step divides the count by 7) or shrink the area"
    )
