"""A guess at the encoding of a file that is not UTF-8 and does not say what it is."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from streamauction.files.source import chunks_of, transcoded

_WESTERN = "cp1252"
_LATIN = (_WESTERN, "cp1250", "cp1254")
_CANDIDATES = [
    *(_WESTERN, "cp1251", "cp1250", "gb18030", "cp932", "cp949", "big5"),
    *("cp1253", "cp1254", "cp1255", "cp1256", "koi8_r", "euc_jp"),
]
_SAMPLE_WORDS = 2000
_TELLING_BYTES = 200
_declared = re.compile(rb"\s*<\?xml[^>]{0,100}encoding=[\"']([\w.-]+)").match
_foreign_words = re.compile(rb"(?<![A-Za-z])[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*+").finditer
_unlike_latin = re.compile(
    rb"[\x80-\xff]{3}|^[\x80-\xff]{2}$|[\x81-\x83\x88\x89\x8d\x8f\x90]"
).search
_stray_bytes = re.compile("[\udc80-\udcff]+")
_sound_letters = re.compile("[^\0-\x7f\udc80-\udcff]")


class Guess(NamedTuple):
    encoding: str
    is_doubtful: bool = False
    """Another code page would give other letters, and fits as well."""


def as_utf8(
    content: bytes, path: Path, encoding: str | None, is_known: Callable[[str], bool]
) -> tuple[bytes, Guess | None]:
    """The content in UTF-8, and the encoding if it had to be guessed.

    `is_known` tells a word that is expected near the top, which settles the guess.
    """
    with suppress(UnicodeDecodeError):
        content.decode()
        if encoding is None or content.isascii() or encoding.startswith("utf"):
            return content, None
    if encoding := encoding or _declared_encoding(content):
        return b"".join(transcoded(chunks_of(content), encoding, path)), None
    words = [match[0] for match in islice(_foreign_words(content), _SAMPLE_WORDS)]
    sample = b" ".join(dict.fromkeys(words))
    text = sample.decode(errors="surrogateescape")
    if len(_sound_letters.findall(text)) > 2 * len(_stray_bytes.findall(text)):
        mended = _stray_bytes.sub(_as_western, content.decode(errors="surrogateescape"))
        return mended.encode(), Guess(f"UTF-8 with stray bytes of {_WESTERN}")
    guess = _by_known_words(words[:50], is_known) or _by_letters(words, sample)
    return content.decode(guess.encoding, errors="backslashreplace").encode(), guess


def _declared_encoding(content: bytes) -> str | None:
    if declared := _declared(content):
        with suppress(LookupError):
            name = codecs.lookup(declared[1].decode()).name
            b"<".decode(name, errors="ignore")  # Some codecs, such as hex, are not for text.
            return None if name.startswith(("utf", "ascii")) else name
    return None


def _as_western(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode(_WESTERN, errors="backslashreplace")


def _by_known_words(words: list[bytes], is_known: Callable[[str], bool]) -> Guess | None:
    def known(encoding: str) -> int:
        decoded = (word.decode(encoding, errors="replace") for word in words)
        return sum(word.isalpha() and len(word) > 1 and is_known(word) for word in decoded)

    best = max(_CANDIDATES, key=known)
    return Guess(best) if known(best) else None


def _by_letters(words: list[bytes], sample: bytes) -> Guess:
    from charset_normalizer import from_bytes  # Few files need it.

    # A few accents among Latin letters are too little for statistics, and most are Western.
    if sum(bool(_unlike_latin(word)) for word in words) * 4 < len(words):
        readings = {sample.decode(latin, errors="replace") for latin in _LATIN}
        is_clear = len(readings) == 1 and "".join(readings).replace(" ", "").isalpha()
        return Guess(_WESTERN, is_doubtful=not is_clear)
    best = from_bytes(sample, cp_isolation=_CANDIDATES).best()
    if best is None:
        return Guess(_WESTERN, is_doubtful=True)
    return Guess(best.encoding, is_doubtful=len(sample) < _TELLING_BYTES)
