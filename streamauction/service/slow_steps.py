"""Building a reference set or settling sealed bids, off the loop, so other campaigns go on."""

import asyncio
from collections import Counter
from collections.abc import Callable

import structlog

from streamauction.auction.inputs import Adopt, Release
from streamauction.auction.machine import Machine
from streamauction.mechanisms.rule import Built
from streamauction.offload import in_background

_THREADS_MAX = 4
_RETRY_S = 30.0
_HELD_MEANWHILE_MAX = 100_000

log = structlog.get_logger()


class SlowSteps:
    def __init__(self, wake: Callable[[], None]) -> None:
        self._wake = wake
        self._threads = asyncio.Semaphore(_THREADS_MAX)
        self._running: dict[Machine, asyncio.Task[None]] = {}
        self._finished: list[tuple[Machine, Built]] = []
        self._settling: dict[Machine, None] = {}
        self._held_meanwhile: Counter[Machine] = Counter()

    def attend(self, machine: Machine, newly_held: int = 0) -> None:
        """Start whatever a machine that has changed now needs."""
        if machine in self._running:
            self._held_meanwhile[machine] += newly_held
        elif step := machine.slow_step():
            self._running[machine] = asyncio.ensure_future(self._run(machine, step))
        elif machine.can_release:
            self._settling[machine] = None
            self._wake()

    def advance(self, count_max: int, now_ms: int) -> None:
        """Adopt the results that have come, and decide some of the bids that waited for them."""
        for machine, built in self._finished:
            del self._running[machine]
            del self._held_meanwhile[machine]
            machine.handle(Adopt(built), now_ms)
            self._settling[machine] = None
        self._finished.clear()
        for machine in list(self._settling):
            if count_max <= 0:
                break
            before = machine.state.undecided
            del self._settling[machine]
            machine.handle(Release(count_max), now_ms)
            if machine.can_release:
                self._settling[machine] = None  # At the back, so that each gets its turn.
            count_max -= before - machine.state.undecided
        if self._settling:
            self._wake()

    async def push_back(self) -> None:
        """Wait while too many bids have piled up behind slow steps."""
        if self._held_meanwhile.total() > _HELD_MEANWHILE_MAX and not self._finished:
            await asyncio.wait(self._running.values(), return_when=asyncio.FIRST_COMPLETED)

    def abandon(self) -> None:
        for task in self._running.values():
            task.cancel()

    async def _run(self, machine: Machine, step: Callable[[], Built]) -> None:
        while True:
            try:
                async with self._threads:
                    self._finished.append((machine, await in_background(step)))
                return self._wake()
            except Exception:
                # The bids are safe in the journal, and the other campaigns need not suffer.
                log.exception("a slow step failed; retrying", campaign=machine.name)
                await asyncio.sleep(_RETRY_S)
