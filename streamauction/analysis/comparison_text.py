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


def heading(comparison: Comparison) -> str:
    trace = comparison.trace
    outline = trace.outline
    budget = "" if outline.budget is None else f", budget {trace.money(outline.budget)}"
    return (
        f"{outline.campaign}: {len(trace.offers):,} users, {outline.task_count:,} tasks, "
        f"amounts in {outline.currency}{budget}"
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
            _percent(outcome.tasks_covered / trace.outline.task_count),
            f"{len(outcome.payments):,}",
        )
        for outcome in ranked
    ]


def notes(comparison: Comparison) -> list[str]:
    money, best = comparison.trace.money, comparison.ceiling
    lines = [
        f"The ceiling is {money(best.value)}, proven."
        if best.proven
        else f"The ceiling is from {money(best.value)} to {money(best.upper_bound)}. "
        "Shares are of the upper bound."
    ]
    lines += [f"{outcome.notice}." for outcome in comparison.outcomes if outcome.notice]
    if budget_refusers := [
        name for name, reason in comparison.left_out.items() if reason.startswith("budget:")
    ]:
        lines.append(f"Left out, as they cannot keep to a budget: {', '.join(budget_refusers)}.")
    lines += [
        f"Left out: {reason}."
        for name, reason in comparison.left_out.items()
        if name not in budget_refusers
    ]
    if comparison.sweep:
        utility = comparison.sweep[comparison.best_observe]
        lines.append(
            f"On this trace {SWEPT_MECHANISM} does best with observe = {comparison.best_observe}: "
            f"utility {money(utility)}, {_percent(comparison.share(utility))} of the ceiling "
            f"({len(comparison.sweep)} values tried)."
        )
    return lines


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"
