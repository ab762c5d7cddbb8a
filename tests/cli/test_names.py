import pytest

from streamauction.printable import shown_name

ALIKE = [
    *("ann", "ann ", " ann", "ann\u200b", "an\u00adn", "ann\u00a0", "\u0430nn", "\uff41nn"),
    *("ann\ufe0f", "ann\u3164", "ann\\u200b", '"ann "', "a n", "a  n", "\u00e9", "e\u0301"),
    *("\u202enna", "ann\x1b[0m", "ann\x9b0m"),
]


def test_names_that_look_alike_are_shown_apart():
    shown = [shown_name(name) for name in ALIKE]
    assert len(set(shown)) == len(ALIKE)
    assert [name for name in shown if not name.startswith('"')] == ["ann", "a n", "\u00e9"]
    assert all(name.isascii() and name.isprintable() for name in shown if name.startswith('"'))


@pytest.mark.parametrize("name", ["José Ñ", "Иван", "東京タワー7", "bus:Иван", "O'Neil", "नमस्ते"])
def test_an_ordinary_name_is_shown_as_it_is(name):
    assert shown_name(name) == name
