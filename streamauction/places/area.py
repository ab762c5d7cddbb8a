"""The H3 cells of a GeoJSON area, each with its value."""

from collections.abc import Iterator
from decimal import Decimal
from itertools import chain, pairwise
from math import radians, sin
from typing import Any

import h3

from streamauction.messages.limits import CAMPAIGN_TASKS_MAX
from streamauction.messages.money import read_amount
from streamauction.places.cells import route_cells
from streamauction.places.geojson import Feature, features_of
from streamauction.places.sphere import Place, is_on_the_globe

_EARTH_RADIUS_KM = 6371.0072
# An estimate this close to the limit is settled by counting.
_ESTIMATE_SLACK = 1.1
# H3 reserves memory for a polygon's whole bounding box.
_BOX_CELLS_MAX = 30 * CAMPAIGN_TASKS_MAX


def area_values(area: Any, resolution: int, cell_value: Decimal | None) -> dict[str, Decimal]:
    """A feature's own value beats `cell_value`, and the higher of two own values wins."""
    features = list(features_of(area))
    for number, feature in enumerate(features, 1):
        _check_places(feature, number)
        # Simplifying a boundary collapses its smallest rings, which enclose nothing.
        feature.polygons = [
            [ring for ring in polygon if _has_area(ring)]
            for polygon in feature.polygons
            if polygon and _has_area(polygon[0])
        ]
    _check_size([polygon for feature in features for polygon in feature.polygons], resolution)
    own_values = [_value_of(feature, number) for number, feature in enumerate(features, 1)]
    values: dict[str, Decimal] = {}
    ranked = sorted(zip(own_values, features, strict=True), key=_rank)
    for own_value, feature in ranked:
        value = cell_value if own_value is None else own_value
        for cells in _cells_of(feature, resolution):
            if value is None:
                raise ValueError("a feature has no value property; give it one, or set cell_value")
            values.update(dict.fromkeys(cells, value))
            if len(values) > CAMPAIGN_TASKS_MAX:
                raise _too_large(resolution)
    if not values:
        raise ValueError("holds no polygon with three corners, no line and no point")
    return dict(sorted(values.items()))


def _rank(valued: tuple[Decimal | None, Feature]) -> Decimal:
    return Decimal(-1) if valued[0] is None else valued[0]


def _value_of(feature: Feature, number: int) -> Decimal | None:
    for key, value in feature.properties.items():
        if key.strip().lower() == "value" and value is not None:
            try:
                return read_amount(value.strip() if isinstance(value, str) else value)
            except ValueError as error:
                raise ValueError(f"feature {number}: value: {error}") from None
    return None


def _has_area(ring: list[Place]) -> bool:
    return len(set(ring)) > 2


def _check_places(feature: Feature, number: int) -> None:
    for place in chain(feature.points, *feature.lines, *chain.from_iterable(feature.polygons)):
        if not is_on_the_globe(place):
            raise ValueError(
                f"feature {number}: {list(place)} is not [longitude, latitude]; "
                "export it as WGS 84 (EPSG:4326)"
            )


def _check_size(polygons: list[list[list[Place]]], resolution: int) -> None:
    # By bounding box, so that a polygon that is listed twice counts once.
    estimates: dict[tuple[Place, ...], float] = {}
    for outline, *holes in polygons:
        longitude, latitude = outline[0]
        cell_km2 = h3.cell_area(h3.latlng_to_cell(latitude, longitude, resolution), "km^2")
        box = _box(_unwrapped(outline))
        area_km2 = _area_km2(_unwrapped(outline)) - sum(map(_area_km2, map(_unwrapped, holes)))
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


def _unwrapped(ring: list[Place]) -> list[Place]:
    """With longitudes that run on past the antimeridian."""
    unwrapped = ring[:1]
    for (before, _), (longitude, latitude) in pairwise(ring):
        step = longitude - before
        if 180 < abs(step) < 360:
            step -= 360 if step > 0 else -360
        unwrapped.append((unwrapped[-1][0] + step, latitude))
    return unwrapped


def _box(ring: list[Place]) -> list[Place]:
    longitudes, latitudes = zip(*ring, strict=True)
    west, east, south, north = min(longitudes), max(longitudes), min(latitudes), max(latitudes)
    return [(west, south), (east, south), (east, north), (west, north)]


def _area_km2(ring: list[Place]) -> float:
    doubled = sum(
        radians(end[0] - start[0]) * (sin(radians(start[1])) + sin(radians(end[1])))
        for start, end in pairwise(ring + ring[:1])
    )
    return abs(doubled) / 2 * _EARTH_RADIUS_KM**2


def _too_large(resolution: int) -> ValueError:
    return ValueError(
        f"holds more than the limit of {CAMPAIGN_TASKS_MAX:,} cells at resolution {resolution}; "
        "lower the resolution (each step divides the count by 7) or shrink the area"
    )
