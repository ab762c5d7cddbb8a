"""Chunks as lines, whichever line ends they use, in bounded memory."""

from collections.abc import Iterator
from itertools import chain

from streamauction.files.source import Chunks


def split_lines(chunks: Chunks, bytes_max: int) -> Iterator[bytes]:
    """Lines without their ends. One past `bytes_max` may be cut, but stays longer than that."""
    return chain.from_iterable(_batches(chunks, bytes_max))


def _batches(chunks: Chunks, bytes_max: int) -> Iterator[list[bytes]]:
    unfinished = b""
    after_return = False
    for chunk in filter(None, chunks):
        if after_return:
            chunk = chunk.removeprefix(b"\n")
        after_return = chunk.endswith(b"\r")
        if not chunk:
            continue
        lines = chunk.splitlines()
        lines[0] = unfinished if len(unfinished) > bytes_max else unfinished + lines[0]
        unfinished = b"" if chunk.endswith((b"\n", b"\r")) else lines.pop()
        yield lines
    if unfinished:
        yield [unfinished]
