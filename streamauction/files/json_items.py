"""The items of a JSON array, one at a time and unparsed, so that a bad one spoils no other."""

import re
from collections.abc import Iterator
from pathlib import Path

from streamauction.files.source import Chunks, FileError

_STRING = rb'"(?:[^"\\\n]++|\\.)*+"'
_BETWEEN_ITEMS = re.compile(rb"[\s,]*+")
_UP_TO_A_BRACKET = re.compile(rb'(?:[^"\[\]{}]++|%b)*+' % _STRING)
_UP_TO_A_SEPARATOR = re.compile(rb'(?:[^"\[\]{},\n]++|%b)*+' % _STRING)
_REST_OF_A_STRING = re.compile(rb'(?:[^"\\\n]++|\\.)*+')


def json_items(chunks: Chunks, path: Path, bytes_max: int) -> Iterator[tuple[int, bytes]]:
    """Each item with its first line. One past `bytes_max` may be cut, but stays longer than that.

    Objects that follow one another with no array around them, as `jq` prints them, count too.
    """
    scanner = _Scanner(chunks, path, bytes_max)
    in_array = False
    while first := scanner.skip(_BETWEEN_ITEMS):
        if first == (b"]" if in_array else b"["):
            in_array = not in_array
            scanner.step()
        else:
            yield scanner.line, scanner.item(first)
    if in_array:
        raise scanner.cut_short()


class _Scanner:
    def __init__(self, chunks: Chunks, path: Path, bytes_max: int) -> None:
        self.line = 1
        self._chunks, self._path, self._bytes_max = chunks, path, bytes_max
        self._buffer = b""
        self._position = 0
        self._item = bytearray()

    def item(self, first: bytes) -> bytes:
        self._item.clear()
        if first in b"]}":
            raise FileError(self._path, f"this {first.decode()} closes nothing", self.line)
        depth = 0
        mark = first if first in b"[{" else self._skip_with_strings(_UP_TO_A_SEPARATOR)
        while depth or mark in (b"[", b"{"):
            if not mark:
                raise self.cut_short()
            depth += 1 if mark in b"[{" else -1
            self.step()
            if not depth:
                break
            mark = self._skip_with_strings(_UP_TO_A_BRACKET)
        return bytes(self._item)

    def skip(self, pattern: re.Pattern[bytes]) -> bytes:
        """Pass what matches, and give the next byte, or none at the end of the file."""
        while True:
            match = pattern.match(self._buffer, self._position)
            assert match is not None  # Every pattern matches nothing, too.
            self._pass(match.end())
            rest = self._buffer[self._position : self._position + 2]
            # A backslash at the end of a chunk escapes the first byte of the next.
            if rest not in (b"", b"\\"):
                return rest[:1]
            chunk = next(self._chunks, None)
            if chunk is None:
                return b""
            self._buffer, self._position = rest + chunk, 0

    def step(self) -> None:
        self._pass(self._position + 1)

    def cut_short(self) -> FileError:
        cause = "the JSON ends before a closing bracket; the file is cut short or lacks one"
        return FileError(self._path, cause, self.line)

    def _skip_with_strings(self, pattern: re.Pattern[bytes]) -> bytes:
        while (mark := self.skip(pattern)) == b'"':
            self.step()
            if not (end := self.skip(_REST_OF_A_STRING)):
                raise self.cut_short()
            if end != b'"':
                raise FileError(self._path, "a text has no closing quote; add it", self.line)
            self.step()
        return mark

    def _pass(self, end: int) -> None:
        passed = self._buffer[self._position : end]
        self.line += passed.count(b"\n")
        if len(self._item) <= self._bytes_max:
            self._item += passed
        self._position = end
