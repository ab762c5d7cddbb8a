"""A comparison in words and table cells, for the terminal and the page alike."""

from collections.abc import Sequence

from streamauction.analysis.comparison import SWEPT_MECHANISM, Comparison
from streamauction.mechanisms.registry import MECHANISMS

COLUMNS = (
    "mechanism",
    "decides",
    "truthful",
    "utility",
    "of ceiling",
    "spend",
    "coverage",
    "winners",
)
WORD_COLUMNS = 3
"""The columns after these hold numbers."""
_SHARED_REASONS = {
    "budget": "cannot keep to a budget",
    "budget_per_day": "cannot keep to a budget",
    "deliver_within": "decide only at the close",
    "refill": "buy each task once",
    "tasks": "cannot follow a map that changes",
}


def heading(comparison: Comparison) -> str:
    trace = comparison.trace
    settings = trace.settings
    budget = "" if settings.budget is None else f", budget {trace.money(settings.budget)}"
    return (
        f"{settings.campaign}: {len(trace.first_offers):,} {trace.bidders}, "
        f"{trace.task_count:,} tasks, amounts in {settings.currency}{budget}"
    )


def rows(comparison: Comparison) -> list[Sequence[str]]:
    """Online mechanisms first, and the best first within each kind."""
    trace = comparison.trace
    ranked = sorted(comparison.outcomes, key=lambda o: (MECHANISMS[o.mechanism].sealed, -o.utility))
    return [
        (
            outcome.mechanism,
            "at close" if MECHANISMS[outcome.mechanism].sealed else "on arrival",
            "yes" if MECHANISMS[outcome.mechanism].truthful else "no",
            trace.money(outcome.utility),
            _percent(comparison.share(outcome.utility)),
            trace.money(outcome.spend),
            _percent(outcome.totals.tasks_covered / trace.task_count),
            f"{outcome.totals.winners:,}",
        )
        for outcome in ranked
    ]


def notes(comparison: Comparison) -> list[str]:
    trace, money, best = comparison.trace, comparison.trace.money, comparison.ceiling
    lines = [
        f"The ceiling is {money(best.value)}, proven."
        if best.proven
        else f"The ceiling is from {money(best.value)} to {money(best.upper_bound)}. "
        "Shares are of the upper bound."
    ]
    lines += [f"{outcome.notice}." for outcome in comparison.outcomes if outcome.notice]
    if trace.settings.deliver_within_ms is not None:
        lines.append(
            f"Only deliveries count: the trace has them for {len(trace.deliverable):,} of its "
            f"{len(trace.offers):,} bids."
        )
    if trace.highest_values:
        lines.append("The map changes, so the ceiling takes each task at its highest value.")
    lines += _left_out(comparison.left_out)
    if comparison.sweep:
        utility = comparison.sweep[comparison.best_observe]
        lines.append(
            f"On this trace {SWEPT_MECHANISM} does best with observe = {comparison.best_observe}: "
            f"utility {money(utility)}, {_percent(comparison.share(utility))} of the ceiling "
            f"({len(comparison.sweep)} values tried)."
        )
    return lines


def _left_out(reasons: dict[str, str]) -> list[str]:
    """A reason starts with the term that is in the way, if one is."""
    alike: dict[str, list[str]] = {}
    others = []
    for name, reason in reasons.items():
        if shared := _SHARED_REASONS.get(reason.partition(":")[0]):
            alike.setdefault(shared, []).append(name)
        else:
            others.append(f"Left out: {reason}.")
    return [
        f"Left out, as they {why}: {', '.join(names)}." for why, names in alike.items()
    ] + others


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"
