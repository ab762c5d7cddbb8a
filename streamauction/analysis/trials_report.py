"""What came of a gateway's lies, for people and as JSON."""

from collections.abc import Sequence
from typing import Any

from streamauction.analysis.audit import Audit
from streamauction.analysis.gateway_lies import GATEWAY_LIES
from streamauction.analysis.remedies import Remedy
from streamauction.analysis.trace import Trace
from streamauction.analysis.trials import Effect, Trial

_COLUMNS = ("a gateway's lie", "result", "it gains", "you lose")
WORD_COLUMNS = 2


def as_json(audit: Audit) -> dict[str, Any]:
    return {name: _trial_json(audit.trace, trial) for name, trial in audit.trials.items()}


def as_table(audit: Audit) -> list[Sequence[str]]:
    """Under a lie that works stands the same lie with the remedy."""
    rows: list[Sequence[str]] = [_COLUMNS]
    for name, (effect, retrial) in audit.trials.items():
        result = "PAYS" if effect.pays else "HARMS" if effect.harms else "fails"
        rows.append((GATEWAY_LIES[name].title, result, *_figures(audit.trace, effect)))
        if retrial:
            stopped = "stopped dearly" if retrial.with_cost.works else "stopped"
            result = "lessened" if retrial.effect.works else stopped
            figures = _figures(audit.trace, retrial.with_cost)
            rows.append((f"  with {_spelt(retrial.remedy)}", result, *figures))
        elif effect.works:
            rows.append(("  no term that was tried helps", "", "", ""))
    return rows + [(GATEWAY_LIES[name].title, "no time", "", "") for name in audit.untried]


def _figures(trace: Trace, effect: Effect) -> tuple[str, str]:
    """The loss is a share of the honest utility, where there is any."""
    gain, whole = trace.money(effect.gain), effect.honest_utility
    return gain, f"{round(100 * effect.loss / whole)}%" if whole > 0 else trace.money(effect.loss)


def _spelt(remedy: Remedy) -> str:
    return ", ".join(
        key if value is True else str(value) if key == "mechanism" else f"{key} {value}"
        for key, value in remedy.items()
        if key != "closes_at"
    )


def _trial_json(trace: Trace, trial: Trial) -> dict[str, Any]:
    retrial, remedy = trial.retrial, None
    if retrial:
        remedy = {
            "terms": retrial.remedy,
            "stops_it": not retrial.effect.works,
            "cost": trace.money(retrial.cost),
            **_effect_json(trace, retrial.effect),
        }
    return _effect_json(trace, trial.effect) | {"remedy": remedy}


def _effect_json(trace: Trace, effect: Effect) -> dict[str, Any]:
    amounts = {name: trace.money(amount) for name, amount in effect._asdict().items()}
    return {"pays": effect.pays, "harms": effect.harms, **amounts}
