"""Users' text, made safe to show on a terminal."""

import re
import unicodedata

# Python calls these printable, yet they draw nothing: fillers, joiners and variation selectors.
_draws_nothing = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\ufe00-\ufe0f\U000e0100-\U000e01ef]"
).search
_has_doubtful_ascii = re.compile(r'\A[ "]| \Z|  |\\').search
_ALPHABETS_ALIKE = frozenset({"LATIN", "GREEK", "CYRILLIC"})


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, which could otherwise forge a line or drive the terminal."""
    if text.isprintable():
        return text
    return "".join(
        character if character.isprintable() or character in keep else ascii(character)[1:-1]
        for character in text
    )


def shown_name(name: str) -> str:
    """A name as it is or, if it could pass for another, in quotes and spelt out in ASCII."""
    if name.isprintable() and not _has_doubtful_ascii(name) and not _has_doubtful_letters(name):
        return name
    spelt = name.encode("unicode_escape").decode().replace('"', '\\"')
    return f'"{spelt}"'


def _has_doubtful_letters(name: str) -> bool:
    if name.isascii():
        return False
    if _draws_nothing(name) or not unicodedata.is_normalized("NFKC", name):
        return True
    return any(
        len(_ALPHABETS_ALIKE & {unicodedata.name(letter, "").partition(" ")[0] for letter in word})
        > 1
        for word in re.findall(r"[^\W\d_]+", name)
    )
