"""A file or standard input, as a stream of UTF-8 chunks or lines, in bounded memory."""

import codecs
import re
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from itertools import chain
from pathlib import Path

from streamauction.errors import StreamAuctionError
from streamauction.files.formats import binary_format

Chunks = Iterator[bytes]

_CHUNK_BYTES = 1 << 16
_GZIP_MAGIC = b"\x1f\x8b"
_GZIP_WINDOW = zlib.MAX_WBITS | 16
# UTF-32 goes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNMARKED = (
    (re.compile(rb"[^\0]\0[^\0]\0").match, "utf-16-le"),
    (re.compile(rb"\0[^\0]\0[^\0]").match, "utf-16-be"),
)


class FileError(StreamAuctionError):
    """A file cannot be read. The message starts with the file and, where known, the line."""

    def __init__(self, path: Path, cause: str, line: int | None = None) -> None:
        super().__init__(path, cause, line)
        self.path, self.cause, self.line = path, cause, line

    def __str__(self) -> str:
        where = "" if self.line is None else f", line {self.line}"
        return f"{name_of(self.path)}{where}: {self.cause}"


class OtherKindError(FileError):
    """The file is sound, but holds something other than what was sought."""


def name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def stem_of(path: Path, whole: bool = False) -> str:
    """A file's name as text, and without its ending unless it is wanted whole."""
    name = "tracks" if str(path) == "-" else path.resolve().name.removesuffix(".gz")
    name = path.name if whole else Path(name).stem
    return name.encode(errors="surrogateescape").decode(errors="replace").strip()


def quoted(value: str) -> str:
    """A value from a file, short enough for a message."""
    return repr(value if len(value) <= 60 else f"{value[:57]}...")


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


def read_chunks(path: Path) -> Chunks:
    """Unzipped, and turned into UTF-8 if the file marks another encoding.

    Any other file passes as it is, so that a stray byte spoils only its own line.
    """
    head, chunks = peek(_raw_chunks(path), lambda head: len(head) >= len(_GZIP_MAGIC))
    if head.startswith(_GZIP_MAGIC):
        chunks = _unzipped(chunks, path)
    head, chunks = peek(chunks, lambda head: len(head) >= 5)
    if kind := binary_format(head):
        raise OtherKindError(path, f"is {kind}")
    if encoding := _marked_encoding(head):
        return transcoded(chunks, encoding, path)
    return chain([next(chunks, b"").removeprefix(codecs.BOM_UTF8)], chunks)


def read_whole(path: Path, bytes_max: int) -> bytes:
    content = bytearray()
    for chunk in read_chunks(path):
        content += chunk
        if len(content) > bytes_max:
            raise FileError(path, f"is larger than the limit of {bytes_max >> 20} MiB")
    return bytes(content)


def chunks_of(content: bytes) -> Chunks:
    return (content[at : at + _CHUNK_BYTES] for at in range(0, len(content), _CHUNK_BYTES))


def read_text(path: Path, bytes_max: int) -> str:
    content = read_whole(path, bytes_max)
    try:
        return content.decode()
    except UnicodeDecodeError as error:
        cause = f"the byte 0x{content[error.start]:02X} is not UTF-8; save the file as UTF-8"
        raise FileError(path, cause, content.count(b"\n", 0, error.start) + 1) from None


def peek(chunks: Chunks, is_enough: Callable[[bytes], bool]) -> tuple[bytes, Chunks]:
    """The start of a stream, and the whole stream again. A slow pipe is read no further."""
    head = b""
    for chunk in chunks:
        head += chunk
        if is_enough(head):
            break
    return head, chain([head], chunks)


def _marked_encoding(head: bytes) -> str | None:
    marked = (encoding for mark, encoding in _MARKS if head.startswith(mark))
    unmarked = (encoding for matches, encoding in _UNMARKED if matches(head))
    return next(chain(marked, unmarked), None)


def _raw_chunks(path: Path) -> Chunks:
    try:
        with nullcontext(sys.stdin.buffer) if str(path) == "-" else path.open("rb") as stream:
            while chunk := stream.read1(_CHUNK_BYTES):  # type: ignore[union-attr]
                yield chunk
    except OSError as error:
        raise FileError(path, error.strerror or str(error)) from None


def _unzipped(chunks: Chunks, path: Path) -> Chunks:
    # Unlike `gzip.open`, this does not wait for a full buffer on a pipe.
    member = zlib.decompressobj(_GZIP_WINDOW)
    try:
        for packed in chunks:
            while packed:
                if member.eof:
                    if not (packed := packed.lstrip(b"\0")):
                        break
                    member = zlib.decompressobj(_GZIP_WINDOW)
                yield member.decompress(packed, _CHUNK_BYTES)
                packed = member.unused_data if member.eof else member.unconsumed_tail
        yield member.flush()
    except zlib.error as error:
        raise FileError(path, f"the gzip data is damaged ({error}); copy it again") from None
    if not member.eof:
        raise FileError(path, "the gzip data is cut short; copy it again")


def transcoded(chunks: Chunks, encoding: str, path: Path) -> Chunks:
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    try:
        for chunk in chunks:
            text = decoder.decode(chunk)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].decode(encoding, "replace").count("\n")
        cause = f"is cut short or is not {encoding}; save the file as UTF-8"
        raise FileError(path, cause, line) from None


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
