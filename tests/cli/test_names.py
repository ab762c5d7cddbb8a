import pytest

from streamauction.printable import printable, shown_name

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


ORDINARY = [
    *("José Ñ", "Иван", "東京タワー7", "bus:Иван", "O'Neil", "नमस्ते", "µg/m³", "น้ำ", "Nº 5"),
    *("Température \u2600\ufe0f", "\U0001f6b4\u200d\u2640\ufe0f", "1\ufe0f\u20e3 first"),
    *("山田\u3000太郎", "渋谷\uff08北\uff09", "علی\u200cرضی", "ශ්\u200dරී"),
]


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_name_is_shown_as_it_is(name):
    assert shown_name(name) == printable(name) == name


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("José\u200b", r'"José\u200b"'),
        ("José ", '"José "'),
        ("Ив\x61н", r'"Ив\x61н"'),
        ("Zoé \u0430nn", r'"Zoé \u0430nn"'),
        ("山田\u3000", r'"山田\u3000"'),
        ("an\u200cn", r'"an\u200cn"'),
        ("\u2600\ufe0f\ufe0f", '"\u2600\ufe0f\\ufe0f"'),
        ("\U0001f6b4\u200d", '"\U0001f6b4\\u200d"'),
    ],
)
def test_only_what_is_doubtful_is_spelt_out(name, shown):
    assert shown_name(name) == shown
