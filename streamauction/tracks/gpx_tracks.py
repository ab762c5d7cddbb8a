"""Tracks and routes from GPX 1.0 and 1.1. One bad point spoils no other."""

import html
import re
from pathlib import Path
from xml.parsers import expat

from streamauction.files.dates import Dates
from streamauction.files.sheet import trimmed_text
from streamauction.files.source import FileError, OtherKindError, quoted
from streamauction.places.spellings import read_degrees
from streamauction.printable import counted
from streamauction.tracks.report import FileReport
from streamauction.tracks.time_columns import moment_ms
from streamauction.tracks.track import Fix, Hints, Track

_TRACKS = ("trk", "rte")
_POINTS = ("trkpt", "rtept")
_controls = re.compile(rb"[\0-\x08\x0b\x0c\x0e-\x1f]")


def gpx_tracks(content: bytes, path: Path, hints: Hints, report: FileReport) -> list[Track]:
    # Entities can expand a small file into gigabytes, and no GPS device writes them.
    if b"<!ENTITY" in content:
        raise FileError(path, "declares XML entities; remove its DOCTYPE")
    reader = _Reader(Dates((), {"dmy": True, "mdy": False}.get(hints.date_order or "")), report)
    try:
        # Apps write names as they were typed, so each & is passed as text and read by us.
        reader.parser.Parse(_controls.sub(b"", content).lstrip().replace(b"&", b"&amp;"), True)
    except expat.ExpatError as error:
        cause = f"is damaged or cut short: {expat.ErrorString(error.code)}"
        raise FileError(path, cause, error.lineno) from None
    if not reader.tracks:
        only = f"only {counted(reader.waypoints, 'waypoint')}" if reader.waypoints else "no points"
        raise OtherKindError(path, f"holds no track: it has {only}")
    report.chose("GPX")
    return reader.tracks


class _Reader:
    def __init__(self, dates: Dates, report: FileReport) -> None:
        self.tracks: list[Track] = []
        self.waypoints = self._part = 0
        self._dates, self._report = dates, report
        self._open: list[str] = []
        self._text: list[str] = []
        self._fix: Fix | None = None
        # The content is UTF-8 by now, whatever its first line declares.
        self.parser = expat.ParserCreate("utf-8")
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self.parser.CharacterDataHandler = self._text.append

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(tag := tag.rpartition(":")[2].lower())
        self._text.clear()
        self._part += tag == "trkseg"
        self.waypoints += tag == "wpt"
        line = self.parser.CurrentLineNumber
        if tag in _TRACKS and len(self._open) == 2:
            self.tracks.append(Track("", line))
        elif tag in _POINTS and len(self._open) > 2 and self._open[1] in _TRACKS:
            self._report.reach(line, "read")
            texts = [attributes.get(axis, "").strip() for axis in ("lon", "lat")]
            lon, lat = map(read_degrees, texts)
            if lon is None or lat is None:
                self._report.note("points with no position, dropped", line, quoted(" ".join(texts)))
            else:
                self._fix = Fix((lon, lat), None, line, self._part)

    def _end(self, _tag: str) -> None:
        tag, text = self._open.pop(), "".join(self._text)
        if tag == "name" and len(self._open) == 2 and self._open[1] in _TRACKS:
            name = re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), text)
            self.tracks[-1].name = trimmed_text(name.replace("&amp;", "&"))
        elif tag == "time" and self._fix and self._open[-1] in _POINTS:
            try:
                self._fix = self._fix._replace(time_ms=moment_ms(self._dates, text))
            except ValueError as error:
                self._report.note("times ignored", self._fix.line, str(error))
        elif tag in _POINTS and self._fix:
            self.tracks[-1].fixes.append(self._fix)
            self._fix = None
