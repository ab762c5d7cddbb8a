"""The features of a GeoJSON document, as plain points, lines and polygons."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from itertools import chain
from typing import Any

from streamauction.places.sphere import Place

_DEPTH_MAX = 8
_MEMBERS = ("type", "properties", "geometry", "coordinates", "geometries")
_SHAPES = ("point", "linestring", "polygon", "geometrycollection")


@dataclass
class Feature:
    properties: dict[str, Any]
    points: list[Place] = field(default_factory=list)
    lines: list[list[Place]] = field(default_factory=list)
    polygons: list[list[list[Place]]] = field(default_factory=list)
    """Each is its outline, then its holes."""
    other_members: dict[str, Any] = field(default_factory=dict)
    """What stands in the feature or its geometry that GeoJSON does not define."""

    def swap_axes(self) -> None:
        for places in (self.points, *self.lines, *chain.from_iterable(self.polygons)):
            places[:] = [(second, first) for first, second in places]


def is_geojson(item: Any) -> bool:
    """Whether it is one feature or geometry."""
    return _type_of(item) == "feature" or (
        _type_of(item).removeprefix("multi") in _SHAPES
        and ("coordinates" in item or "geometries" in item)
    )


def features_of(document: Any) -> Iterator[Feature]:
    """Takes a collection, a feature, a geometry or a list of them. Raises ValueError."""
    if _type_of(document) == "featurecollection":
        document = _list(document.get("features"))
    for number, item in enumerate(document if isinstance(document, list) else [document], 1):
        try:
            if _type_of(item) == "feature":
                properties = item.get("properties")
                feature = Feature(properties if isinstance(properties, dict) else {})
                feature.other_members = _other_members(item)
                item = item.get("geometry")
            else:
                feature = Feature({})
            if item is not None:
                _add(item, feature, 0)
                feature.other_members |= _other_members(item)
        except ValueError as error:
            raise ValueError(f"feature {number}: {error}") from None
        yield feature


def _add(geometry: Any, feature: Feature, depth: int) -> None:
    kind = _type_of(geometry)
    if kind == "geometrycollection" and depth < _DEPTH_MAX:
        for member in _list(geometry.get("geometries")):
            _add(member, feature, depth + 1)
        return
    shape = kind.removeprefix("multi")
    if shape not in ("point", "linestring", "polygon"):
        raise ValueError("is not GeoJSON: its type must be such as Feature, Polygon or LineString")
    coordinates = _list(geometry.get("coordinates"))
    for part in filter(None, [coordinates] if kind == shape else coordinates):
        if shape == "point":
            feature.points.append(_place(part))
        elif shape == "linestring":
            feature.lines.append(_places(part))
        else:
            feature.polygons.append([_places(ring) for ring in _list(part)])


def _other_members(item: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in item.items() if key not in _MEMBERS}


def _type_of(item: Any) -> str:
    return str(item.get("type")).strip().lower() if isinstance(item, dict) else ""


def _list(value: Any) -> list[Any]:
    if not isinstance(value, list):
        raise ValueError(f"a list is expected in place of {str(value)[:40]}")
    return value


def _places(positions: Any) -> list[Place]:
    return [_place(position) for position in _list(positions)]


def _place(position: Any) -> Place:
    pair = _list(position)[:2]
    try:
        if all(type(degrees) in (int, float, Decimal, str) for degrees in pair):
            longitude, latitude = map(float, pair)
            return longitude, latitude
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"[{', '.join(map(str, pair))[:60]}] is not [longitude, latitude]")
