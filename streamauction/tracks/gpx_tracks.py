"""Tracks and routes from GPX 1.0 and 1.1. One bad point spoils no other."""

from pathlib import Path
from xml.parsers import expat

from streamauction.files.dates import Dates
from streamauction.files.sheet import trimmed_text
from streamauction.files.source import FileError, OtherKindError, quoted
from streamauction.tracks.coordinates import read_degrees
from streamauction.tracks.report import FileReport, counted
from streamauction.tracks.time_columns import moment_ms
from streamauction.tracks.track import Fix, Hints, Track

_TRACKS = ("trk", "rte")
_POINTS = ("trkpt", "rtept")


def gpx_tracks(content: bytes, path: Path, hints: Hints, report: FileReport) -> list[Track]:
    reader = _Reader(path, Dates((), hints.day_first), report)
    try:
        # The content is UTF-8 by now, whatever its first line declares.
        reader.parser.Parse(content.lstrip(), True)
    except expat.ExpatError as error:
        cause = f"is damaged or cut short: {expat.ErrorString(error.code)}"
        raise FileError(path, cause, error.lineno) from None
    if not reader.tracks:
        only = f"only {counted(reader.waypoints, 'waypoint')}" if reader.waypoints else "no points"
        raise OtherKindError(path, f"holds no track: it has {only}")
    report.chose("GPX")
    return reader.tracks


class _Reader:
    def __init__(self, path: Path, dates: Dates, report: FileReport) -> None:
        self.tracks: list[Track] = []
        self.waypoints = 0
        self.parser = expat.ParserCreate("utf-8")
        self._path, self._dates, self._report = path, dates, report
        self._open: list[str] = []
        self._text: list[str] = []
        self._fix: Fix | None = None
        self._part = 0
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text.append
        self.parser.EntityDeclHandler = self._refuse_entity

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2].lower()
        line = self.parser.CurrentLineNumber
        if not self._open and tag != "gpx":
            cause = f"holds no track: it is {quoted(tag)} XML, not GPX; convert it to GPX"
            raise OtherKindError(self._path, cause)
        if tag in _TRACKS and len(self._open) == 1:
            self.tracks.append(Track("", line))
        elif tag == "trkseg":
            self._part += 1
        elif tag == "wpt":
            self.waypoints += 1
        elif tag in _POINTS and self._is_in_a_track():
            texts = [attributes.get(axis, "").strip() for axis in ("lon", "lat")]
            lon, lat = map(read_degrees, texts)
            if lon is None or lat is None:
                self._report.note("points with no position, dropped", line, quoted(" ".join(texts)))
            else:
                self._fix = Fix((lon, lat), None, line, self._part)
        self._open.append(tag)
        self._text.clear()

    def _end(self, _tag: str) -> None:
        tag = self._open.pop()
        if not self._is_in_a_track():
            return
        track = self.tracks[-1]
        if tag == "name" and len(self._open) == 2:
            track.name = trimmed_text("".join(self._text))
        elif tag == "time" and self._fix and self._open[-1] in _POINTS:
            try:
                time_ms = moment_ms(self._dates, "".join(self._text))
            except ValueError as error:
                self._report.note("times ignored", self._fix.line, str(error))
            else:
                self._fix = self._fix._replace(time_ms=time_ms)
                track.start_ms = min(time_ms, track.start_ms or time_ms)
        elif tag in _POINTS and self._fix:
            track.fixes.append(self._fix)
            self._fix = None

    def _is_in_a_track(self) -> bool:
        return len(self._open) > 1 and self._open[1] in _TRACKS

    def _refuse_entity(self, *_declaration: object) -> None:
        # Entities can expand a small file into gigabytes, and no GPS device writes them.
        raise FileError(self._path, "declares XML entities; remove its DOCTYPE")
