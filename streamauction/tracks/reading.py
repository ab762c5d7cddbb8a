"""Files and folders of GPS data, as routes of H3 cells."""

import re
from dataclasses import dataclass
from itertools import pairwise
from math import fsum
from pathlib import Path
from sys import intern

from streamauction.files.code_pages import as_utf8
from streamauction.files.formats import unread_format
from streamauction.files.source import FileError, OtherKindError, quoted, read_whole
from streamauction.messages.limits import ARRIVAL_TASKS_MAX
from streamauction.places.cells import route_cells
from streamauction.places.sphere import Place, distance_km, is_on_the_globe, spelt
from streamauction.printable import counted
from streamauction.tracks import cleaning, titles
from streamauction.tracks.csv_tracks import csv_tracks
from streamauction.tracks.gpx_tracks import gpx_tracks
from streamauction.tracks.json_tracks import json_tracks
from streamauction.tracks.report import FileReport
from streamauction.tracks.time_columns import EARLIEST_MS
from streamauction.tracks.track import Fix, Hints, Track

FILE_BYTES_MAX = 512 << 20

_ASK_FOR_ENCODING = "the file is not UTF-8; give --encoding, such as cp1252, cp1251, gbk or cp932"
_starts_as_xml = re.compile(rb"\s*<").match
_starts_as_json = re.compile(rb'\s*((//|```)[^\n]*\s*)?(\{\s*["}]|\[\s*[{\]])').match


@dataclass(frozen=True)
class Route:
    track: Track
    path: Path
    cells: list[str]
    length_km: float
    span_ms: tuple[int | None, int | None]
    stretches: list[list[Fix]]
    """Kept only on request, as they take far more memory than the cells."""


def read_routes(
    path: Path,
    hints: Hints,
    resolution: int,
    report: FileReport,
    *,
    cut_at_pauses: bool,
    keep_fixes: bool,
) -> list[Route]:
    """A file that holds no track gives none and says why. A damaged or ambiguous one raises."""
    try:
        tracks = _read_tracks(path, hints, report)
    except OtherKindError as error:
        report.start_again(error.cause)
        return []
    routes: list[Route] = []
    points = counted(sum(len(track.fixes) for track in tracks), "point")
    for track in tracks:
        report.reach(track.line, "turned into cells")
        whole = cleaning.in_order(cleaning.without_wrong_times(track.fixes, report))
        track.fixes = []
        trips = cleaning.runs_of(whole, cleaning.is_a_pause) if cut_at_pauses else []
        for fixes in trips or [whole]:
            runs = cleaning.stretches_of(fixes, report)
            stretches = [[fix.place for fix in run] for run in runs]
            if (cells := _cells_along(stretches, resolution)) is None:
                what = f"tracks of over {ARRIVAL_TASKS_MAX:,} cells, dropped (lower --resolution)"
                report.note(what, track.line, quoted(track.name))
            elif not cells:
                report.note("empty tracks, dropped", track.line, quoted(track.name))
            else:
                if not routes:
                    report.chose(f"the first track starts at {spelt(stretches[0][0])}")
                length_km = fsum(distance_km(*s) for each in stretches for s in pairwise(each))
                times = [f.time_ms for f in fixes if (f.time_ms or 0) >= EARLIEST_MS] or [None]
                kept = runs if keep_fixes else []
                routes.append(Route(track, path, cells, length_km, (times[0], times[-1]), kept))
    found = f"{counted(len(routes), 'track')}, from {points}"
    report.outcome = found if routes else "holds no usable track"
    return routes


def _read_tracks(path: Path, hints: Hints, report: FileReport) -> list[Track]:
    # Some loggers pad their fields, and a full card its last file, with zero bytes.
    content = read_whole(path, FILE_BYTES_MAX).replace(b"\0", b"")
    if other := unread_format(content) if content.strip() else "empty":
        raise OtherKindError(path, f"holds no track: it is {other}")
    content, guess = as_utf8(content, path, hints.encoding, titles.is_known)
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
        if not f"{track.name}{track.owner}".isascii():
            raise FileError(path, f"a track's name is unclear: {_ASK_FOR_ENCODING}", track.line)
    off = [fix.place for track in tracks for fix in track.fixes if not is_on_the_globe(fix.place)]
    if len(off) * 2 > sum(len(track.fixes) for track in tracks):
        cause = f"{list(off[0])} is not [longitude, latitude] in degrees; export it as WGS 84"
        raise FileError(path, f"{cause} (EPSG:4326), or see --lat, --lon and --axis-order")
    return tracks


def _cells_along(stretches: list[list[Place]], resolution: int) -> list[str] | None:
    cells: dict[str, None] = {}
    for stretch in stretches:
        crossed = route_cells(stretch, resolution, ARRIVAL_TASKS_MAX)
        cells.update(dict.fromkeys(crossed or ()))
        if crossed is None or len(cells) > ARRIVAL_TASKS_MAX:
            return None
    return list(map(intern, cells))
