"""What the import chose and left out, for the operator to check."""

from collections import Counter, defaultdict

_EXAMPLES_MAX = 3


class FileReport:
    def __init__(self, name: str) -> None:
        self.name = name
        self.unit = "line"
        """What the numbers of its places count."""
        self.outcome = ""
        self._choices: list[str] = []
        self._counts: Counter[str] = Counter()
        self._examples: defaultdict[str, list[str]] = defaultdict(list)

    def chose(self, choice: str) -> None:
        self._choices.append(choice)

    def note(self, what: str, line: int, detail: str = "") -> None:
        """Count one of a kind of thing, and keep the first few as examples."""
        self._counts[what] += 1
        if len(self._examples[what]) < _EXAMPLES_MAX:
            self._examples[what].append(f"{self.unit} {line}" + (f": {detail}" if detail else ""))

    def notes(self) -> list[str]:
        return [
            f"{what}: {count:,} ({'; '.join(self._examples[what])}"
            f"{'; ...' if count > _EXAMPLES_MAX else ''})"
            for what, count in self._counts.items()
        ]

    def lines(self) -> list[str]:
        details = (f"  {detail}" for detail in self._choices + self.notes())
        return [f"{self.name}: {self.outcome}", *details]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
