"""What the import chose and left out, for the operator to check."""

from collections import Counter, defaultdict
from collections.abc import Callable

_EXAMPLES_MAX = 3


class FileReport:
    def __init__(self, name: str, show_progress: Callable[[int, str], None]) -> None:
        self.name, self._show_progress = name, show_progress
        self.unit = "line"
        """What the numbers of its places count."""
        self.start_again("")

    def start_again(self, outcome: str) -> None:
        self.outcome = outcome
        self._choices: list[str] = []
        self._counts: Counter[str] = Counter()
        self._examples: defaultdict[str, list[str]] = defaultdict(list)

    def reach(self, line: int, step: str) -> None:
        self._show_progress(line, f"{self.unit}s {step}: {self.name}")

    def chose(self, choice: str) -> None:
        self._choices.append(choice)

    def note(self, what: str, line: int, detail: str = "") -> None:
        """Count one of a kind of thing, and keep the first few as examples."""
        self._counts[what] += 1
        if len(self._examples[what]) < _EXAMPLES_MAX:
            self._examples[what].append(f"{self.unit} {line}" + (f": {detail}" if detail else ""))

    def lines(self) -> list[str]:
        notes = [
            f"{what}: {count:,} ({'; '.join(self._examples[what])}"
            f"{'; ...' if count > _EXAMPLES_MAX else ''})"
            for what, count in self._counts.items()
        ]
        return [f"{self.name}: {self.outcome}", *(f"  {each}" for each in self._choices + notes)]
