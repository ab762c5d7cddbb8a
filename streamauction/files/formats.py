"""Formats that are not read, each with its name and a way to convert it."""

import re


def _gpsbabel(name: str, code: str) -> str:
    return f"{name}; convert it to GPX: gpsbabel -i {code} -f FILE -o gpx -F FILE.gpx"


def _ogr(name: str) -> str:
    return f"{name}; convert it to GeoJSON: ogr2ogr -t_srs EPSG:4326 FILE.geojson FILE"


_BINARY = {
    rb"PK\x03\x04": "a zip archive, a KMZ map or a workbook; unpack it, or save it as CSV",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook; save it as CSV",
    rb"\xfd7zXZ": "compressed with xz; unpack it, or use gzip",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd; unpack it, or use gzip",
    rb"BZh\d": "compressed with bzip2; unpack it, or use gzip",
    rb"\x89PNG|\xff\xd8\xff": "a picture",
    rb"%PDF-": "a PDF document",
    rb"[\x0c\x0e].{7}\.FIT": _gpsbabel("a FIT recording", "garmin_fit"),
    rb"\0\0\x27\x0a": _ogr("a shapefile"),
    rb"SQLite format": _ogr("an SQLite database or a GeoPackage"),
    rb"PAR1[\0-\x1f]": "a Parquet table; save it as CSV",
}
_TEXT = {
    rb"(?:\A|[\r\n,; ])\$G[A-Z]{4},": _gpsbabel("an NMEA log", "nmea"),
    rb"\A(?=\s*<).*<(\w+:)?kml\b": _gpsbabel("KML", "kml"),
    rb"<TrainingCenterDatabase": _gpsbabel("TCX", "gtrnctr"),
    rb"\AA\w{3}.*[\r\n]HFDTE": _gpsbabel("an IGC flight log", "igc"),
    rb"\AOziExplorer": _gpsbabel("an OziExplorer file", "ozi"),
    rb"(?i)\A(?!.*<(\w+:)?gpx\b)\s*<": "XML, but not GPX; convert it to GPX or GeoJSON",
    rb'\A\s*\{.{0,200}"type"\s*:\s*"Topology"': _ogr("TopoJSON"),
    rb'"geometryType"\s*:\s*"esri': _ogr("Esri JSON"),
    rb'"(semanticSegments|timelinePath|timelineObjects|topCandidate)"\s*:': (
        "a Google Timeline export; convert it to GPX, or take its points with "
        "jq '[.semanticSegments[].timelinePath[]?]' FILE"
    ),
    rb'\A[^\t\n]{10,40}\t[^\t\n]*\t\{\s*"_type"': (
        "an OwnTracks Recorder log; convert it to JSON: cut -f 3 FILE > FILE.jsonl"
    ),
    rb"\A\s*1\s+[\d:,]+ --> ": "a video's subtitles; convert it to GPX or CSV",
    rb"([\x01-\x08\x0e-\x19][^\x01-\x08\x0e-\x19]{0,40}){20}": "not text; convert it to GPX or CSV",
}
_HEAD_BYTES = 1 << 13


def binary_format(head: bytes) -> str | None:
    """What a file is, if its first bytes show that it is not text."""
    return next((name for mark, name in _BINARY.items() if re.match(mark, head, re.S)), None)


def unread_format(content: bytes) -> str | None:
    """What a file of positions is, if it is in a format that nothing here reads."""
    head = content[:_HEAD_BYTES]
    return next((name for mark, name in _TEXT.items() if re.search(mark, head, re.S)), None)
