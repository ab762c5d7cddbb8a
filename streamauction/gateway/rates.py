"""Limits on how fast each caller may ask. Nobody's requests count against anybody else."""

import time
from collections import Counter, OrderedDict
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from math import ceil
from typing import NamedTuple

from streamauction.errors import RefusedError

_CALLERS_MAX = 100_000


class Rate(NamedTuple):
    what: str
    burst: int
    per_s: float
    at_once: int = 64


# What a request costs depends on what is stored, so counting requests is not enough.
_WORK = Rate("milliseconds of work", 20_000, 100)


class TooManyError(RefusedError):
    def __init__(self, cause: str, wait_s: int) -> None:
        super().__init__("too_many_requests", f"{cause}; send it again in {wait_s} s")
        self.wait_s = wait_s


class Limiter:
    """A bucket of tokens for each rate and caller. The longest unused is forgotten first."""

    def __init__(self, factor: float) -> None:
        self._factor = factor
        self._used: OrderedDict[Hashable, tuple[float, float]] = OrderedDict()
        self._running: Counter[Hashable] = Counter()

    def spend(self, rate: Rate, caller: Hashable, count: float = 1, refuse: bool = True) -> None:
        """Work that is known only once it is done is not refused, but puts the caller in debt."""
        key, now = (rate.what, caller), time.monotonic()
        burst, per_s = max(rate.burst * self._factor, 1), rate.per_s * self._factor
        used, since = self._used.get(key, (0.0, now))
        used = max(used - (now - since) * per_s, 0) + count
        if refuse and used > burst:
            cause = f"the limit is {burst:,.0f} {rate.what} in a row, and then {per_s:,g} a second"
            raise TooManyError(cause, ceil((used - burst) / per_s))
        self._used[key] = used, now
        self._used.move_to_end(key)
        if len(self._used) > _CALLERS_MAX:
            self._used.popitem(last=False)

    def check_work(self, person: int) -> None:
        self.spend(_WORK, person, 0)

    @contextmanager
    def working_for(self, person: int) -> Iterator[None]:
        """Charges the person for the processor's time. Nothing may be awaited inside."""
        start = time.thread_time()
        try:
            yield
        finally:
            self.spend(_WORK, person, 1000 * (time.thread_time() - start), refuse=False)

    @contextmanager
    def admitting(self, rate: Rate, caller: Hashable) -> Iterator[None]:
        key, at_once = (rate.what, caller), ceil(rate.at_once * max(self._factor, 1))
        if self._running[key] >= at_once:
            raise TooManyError(f"the limit is {at_once:,} {rate.what} at one time", 1)
        self.spend(rate, caller)
        self._running[key] += 1
        try:
            yield
        finally:
            self._running[key] -= 1
            if not self._running[key]:
                del self._running[key]
