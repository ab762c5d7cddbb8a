"""Files and folders of GPS data, as routes of H3 cells."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise
from math import fsum
from pathlib import Path
from sys import intern

from streamauction.files.code_pages import as_utf8
from streamauction.files.source import FileError, OtherKindError, name_of, quoted, read_whole
from streamauction.messages.limits import ARRIVAL_TASKS_MAX
from streamauction.places.cells import route_cells
from streamauction.places.sphere import Place, distance_km
from streamauction.tracks.cleaning import stretches_of
from streamauction.tracks.csv_tracks import csv_tracks
from streamauction.tracks.gpx_tracks import gpx_tracks
from streamauction.tracks.json_tracks import json_tracks
from streamauction.tracks.report import FileReport, counted
from streamauction.tracks.titles import is_known
from streamauction.tracks.track import Hints, Track

FILE_BYTES_MAX = 512 << 20

_ASK_FOR_ENCODING = "the file is not UTF-8; give --encoding, such as cp1251, gbk or cp932"
_starts_as_xml = re.compile(rb"\s*<").match
_starts_as_json = re.compile(rb'\s*((//|```)[^\n]*\s*)?(\{\s*["}]|\[\s*[{\]])').match


@dataclass
class Route:
    name: str
    file: str
    cells: list[str]
    length_km: float
    start_ms: int | None
    bid: Decimal | None


def files_under(paths: Sequence[Path], but: Sequence[Path]) -> Iterator[Path]:
    """Each file once, and a folder's files in a fixed order, without its hidden ones."""
    seen = {path.resolve() for path in but}
    for path in paths:
        inside = (
            file
            for file in sorted(path.rglob("*"))
            if file.is_file() and not any(p.startswith(".") for p in file.relative_to(path).parts)
        )
        for file in inside if path.is_dir() else [path]:
            if file.resolve() not in seen:
                seen.add(file.resolve())
                yield file


def read_routes(path: Path, hints: Hints, resolution: int) -> tuple[list[Route], FileReport]:
    """A file that holds no track gives none and says why. A damaged or ambiguous one raises."""
    report = FileReport(name_of(path))
    try:
        tracks = _read_tracks(path, hints, report)
    except OtherKindError as error:
        report = FileReport(name_of(path))
        report.outcome = error.cause
        return [], report
    routes: list[Route] = []
    for track in tracks:
        stretches = stretches_of(track.fixes, report)
        cells = _cells_along(stretches, resolution)
        if cells is None:
            what = f"tracks of over {ARRIVAL_TASKS_MAX:,} cells, dropped (lower --resolution)"
            report.note(what, track.line, quoted(track.name))
        elif not cells:
            report.note("empty tracks, dropped", track.line, quoted(track.name))
        else:
            if not routes:
                report.chose(f"the first track starts at {_spelled(stretches[0][0])}")
            length_km = fsum(distance_km(*step) for each in stretches for step in pairwise(each))
            routes.append(
                Route(track.name, stem_of(path), cells, length_km, track.start_ms, track.bid)
            )
    points = counted(sum(len(track.fixes) for track in tracks), "point")
    report.outcome = (
        f"{counted(len(routes), 'track')}, from {points}" if routes else "holds no usable track"
    )
    return routes, report


def stem_of(path: Path) -> str:
    name = "tracks" if str(path) == "-" else path.resolve().name.removesuffix(".gz")
    # A file's name need not be valid text.
    return Path(name).stem.encode(errors="surrogateescape").decode(errors="replace").strip()


def _read_tracks(path: Path, hints: Hints, report: FileReport) -> list[Track]:
    content = read_whole(path, FILE_BYTES_MAX)
    if not content.strip():
        raise OtherKindError(path, "holds no track: it is empty")
    if content[:1000].count(0) > 50:
        raise OtherKindError(path, "holds no track: it is not text")
    content, guess = as_utf8(content, path, hints.encoding, is_known)
    if guess:
        report.chose(f"not UTF-8: read as {guess.encoding}, which is a guess; see --encoding")
    read = json_tracks if _starts_as_json(content) else csv_tracks
    try:
        tracks = (gpx_tracks if _starts_as_xml(content) else read)(content, path, hints, report)
    except FileError as error:
        if guess is None:
            raise
        raise type(error)(path, f"{error.cause} ({_ASK_FOR_ENCODING})", error.line) from None
    # A name is a payee, so it must not rest on a poor guess.
    for track in tracks if guess and guess.is_doubtful else ():
        if not track.name.isascii():
            raise FileError(path, f"a track's name is unclear: {_ASK_FOR_ENCODING}", track.line)
    return tracks


def _cells_along(stretches: list[list[Place]], resolution: int) -> list[str] | None:
    cells: dict[str, None] = {}
    for stretch in stretches:
        crossed = route_cells(stretch, resolution, ARRIVAL_TASKS_MAX)
        cells.update(dict.fromkeys(crossed or ()))
        if crossed is None or len(cells) > ARRIVAL_TASKS_MAX:
            return None
    return list(map(intern, cells))


def _spelled(place: Place) -> str:
    longitude, latitude = place
    return f"{abs(latitude):.3f} {'NS'[latitude < 0]}, {abs(longitude):.3f} {'EW'[longitude < 0]}"
