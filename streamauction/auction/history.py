"""A campaign's money and coverage over time, in a bounded number of samples, for the status page.

No decision depends on it. The service takes the samples, and snapshots carry them.
"""

from msgspec import Struct
from msgspec.structs import replace

STEPS_MAX = 120
_FIRST_STEP_MS = 1000
_LOOKS_A_STEP = 8


class Sample(Struct, frozen=True, array_like=True, gc=False):
    """The order of the fields is stored. The amounts are those at `time_ms`."""

    time_ms: int
    paid: int
    reserved: int
    lapsed: int
    coverage: int
    """In ten-thousandths. It is the mean of its step, or long steps would beat against the day."""
    looks: int = 1


def step_ms(history: list[Sample]) -> int:
    """The time that one sample stands for. It doubles whenever the history would grow too long."""
    span_ms = history[-1].time_ms - history[0].time_ms if history else 0
    return _FIRST_STEP_MS << (span_ms // (_FIRST_STEP_MS * STEPS_MAX)).bit_length()


def is_due(history: list[Sample], now_ms: int) -> bool:
    return not history or now_ms - history[-1].time_ms >= step_ms(history) // _LOOKS_A_STEP


def extend(history: list[Sample], sample: Sample) -> None:
    """The first sample stays as it is, so that the plot keeps its start."""
    history.append(sample)
    length_ms = step_ms(history)
    by_step: dict[int, Sample] = {}
    for later in history[1:]:
        earlier = by_step.get(step := later.time_ms // length_ms)
        by_step[step] = _merged(earlier, later) if earlier else later
    history[1:] = by_step.values()


def _merged(earlier: Sample, later: Sample) -> Sample:
    looks = earlier.looks + later.looks
    total = earlier.coverage * earlier.looks + later.coverage * later.looks
    return replace(later, coverage=round(total / looks), looks=looks)
