"""Users' text, made safe to show on a terminal."""


def printable(text: str, keep: str = "") -> str:
    """Spell out control characters, which could otherwise forge a line or drive the terminal."""
    if text.isprintable():
        return text
    return "".join(
        character if character.isprintable() or character in keep else ascii(character)[1:-1]
        for character in text
    )
