"""A campaign's money and coverage over time, in a bounded number of samples, for the status page.

No decision depends on it. The service takes the samples, and snapshots carry them.
"""

from msgspec.structs import replace

from streamauction.auction.live_campaign import Sample

STEPS_MAX = 120
_FIRST_STEP_MS = 1000
_LOOKS_A_STEP = 8


def step_ms(history: list[Sample]) -> int:
    """The time that one sample stands for. It doubles whenever the history would grow too long."""
    return step_over(history[-1].time_ms - history[0].time_ms if history else 0)


def step_over(span_ms: int) -> int:
    return _FIRST_STEP_MS << (max(0, span_ms) // (_FIRST_STEP_MS * STEPS_MAX)).bit_length()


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
