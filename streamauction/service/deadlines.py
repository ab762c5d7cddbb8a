"""Which campaigns have something to do at which time."""

import heapq

from streamauction.auction.machine import Machine


class Deadlines:
    def __init__(self) -> None:
        self._heap: list[tuple[int, str]] = []
        self._due: dict[str, tuple[int, Machine]] = {}
        """Each campaign's own entry in the heap. Any other is out of date."""

    @property
    def next_ms(self) -> int | None:
        return self._heap[0][0] if self._heap else None

    def watch(self, machine: Machine) -> None:
        """A deadline that has moved later is left to come early, when it is looked at again."""
        deadline_ms, known = machine.next_deadline_ms(), self._due.get(machine.name)
        if deadline_ms is not None and (known is None or deadline_ms < known[0]):
            self._due[machine.name] = deadline_ms, machine
            heapq.heappush(self._heap, (deadline_ms, machine.name))

    def take_due(self, now_ms: int) -> list[Machine]:
        """The caller lets time pass for each, and has it watched again."""
        machines = []
        while self._heap and self._heap[0][0] <= now_ms:
            deadline_ms, name = heapq.heappop(self._heap)
            if name in self._due and self._due[name][0] == deadline_ms:
                machines.append(self._due.pop(name)[1])
        return machines
