"""Text for a person to read: users' own, made safe to show on a terminal, and counts."""

import re
import unicodedata
from collections import Counter

_EMOJI = (
    "[\xa9\xae\u203c\u2049\u2122\u2139\u2190-\u23ff\u25a0-\u27bf\u2934\u2935\u2b00-\u2b55"
    "\u3030\u303d\u3297\u3299\U0001f000-\U0001faff]"
)
_ARABIC = "[\u0620-\u065f\u066e-\u06d3\u06d5\u0750-\u077f]"
_INDIC = "[\u0900-\u0dff]"
_EAST_ASIAN = "[\u3001-\u30ff\u3400-\u9fff\uac00-\ud7a3\uff66-\uff9f\U00020000-\U0003ffff]"
# Characters that would be doubtful elsewhere, where ordinary writing needs them.
_in_its_place = re.compile(
    "|".join(
        [
            f"{_EMOJI}[\ufe0e\ufe0f]?(?:\u200d(?={_EMOJI}))?(?:(?<=\U0001f3f4)"
            "\U000e0067\U000e0062[\U000e0061-\U000e007a]{3}\U000e007f)?",  # Scotland's flag.
            "[0-9#*]\ufe0f\u20e3",
            f"(?<={_ARABIC})[\u200c\u200d](?={_ARABIC})",
            f"(?<={_INDIC})[\u200c\u200d](?={_INDIC})",
            f"(?<={_EAST_ASIAN})(?:\u3000(?=\\S)|[\U000e0100-\U000e01ef])",
            f"(?<=\\S)\u3000(?={_EAST_ASIAN})",
        ]
    )
).finditer
_is_east_asian = re.compile(_EAST_ASIAN).search
# Python calls these printable, yet they draw nothing: fillers, joiners and variation selectors.
_draws_nothing = re.compile(
    "[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\ufe00-\ufe0f\U000e0100-\U000e01ef]"
).match
_has_doubtful_ascii = re.compile(r'\A[ "]| \Z|  |\\').search
_ALPHABETS_ALIKE = ("LATIN", "CYRILLIC", "GREEK")
_PLAIN_TO_SEE = ("<super>", "<sub>", "<fraction>", "<circle>", "<square>")
# Unicode calls these variants of other characters, but they are what keyboards type.
_TYPED_VARIANTS = "\xb5\u0e33\u0eb3\u2026\u2103\u2116"


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, which could otherwise forge a line or drive the terminal."""
    if text.isprintable():
        return text
    ordinary = _ordinary_places(text)
    return "".join(
        each if each.isprintable() or each in keep or place in ordinary else _spelt(each)
        for place, each in enumerate(text)
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def shown_name(name: str) -> str:
    """A name as it is or, if it could pass for another, in quotes with the doubtful spelt out."""
    doubtful = set() if name.isascii() and name.isprintable() else _doubtful_places(name)
    if not doubtful and not _has_doubtful_ascii(name):
        return name
    spelt = "".join(
        _spelt(each) if place in doubtful or each == "\\" else each.replace('"', '\\"')
        for place, each in enumerate(name)
    )
    return f'"{spelt}"'


def _spelt(character: str) -> str:
    spelt = character.encode("unicode_escape").decode()
    return f"\\x{ord(character):02x}" if spelt == character else spelt


def _ordinary_places(text: str) -> set[int]:
    return {place for found in _in_its_place(text) for place in range(*found.span())}


def _doubtful_places(name: str) -> set[int]:
    variants_allowed = _PLAIN_TO_SEE + ("<wide>", "<narrow>") * bool(_is_east_asian(name))
    places = set()
    for place, character in enumerate(name):
        is_a_variant = not (
            unicodedata.is_normalized("NFKC", character)
            or unicodedata.decomposition(character).startswith(variants_allowed)
            or character in _TYPED_VARIANTS
        )
        is_an_accent = unicodedata.category(character)[0] == "M" or "\u1161" <= character < "\u1200"
        with_its_letter = name[max(0, place - 3) : place + 1]
        is_uncomposed = is_an_accent and not unicodedata.is_normalized("NFC", with_its_letter)
        if (
            is_a_variant
            or is_uncomposed
            or _draws_nothing(character)
            or not character.isprintable()
        ):
            places.add(place)
    return (places | _strangers_in_words(name)) - _ordinary_places(name)


def _strangers_in_words(name: str) -> set[int]:
    """The letters of one alphabet in a word of another that looks like it."""
    places = set()
    for word in re.finditer(r"[^\W\d_]+", name):
        alphabets = [unicodedata.name(letter, "").partition(" ")[0] for letter in word[0]]
        usual = max(_ALPHABETS_ALIKE, key=Counter(alphabets).__getitem__)
        places |= {
            place
            for place, alphabet in enumerate(alphabets, word.start())
            if alphabet in _ALPHABETS_ALIKE and alphabet != usual
        }
    return places
