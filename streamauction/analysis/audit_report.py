"""An audit, for people and as JSON."""

from collections.abc import Sequence
from typing import Any

from streamauction.analysis.audit import Audit
from streamauction.analysis.deviations import Lie, Profits
from streamauction.analysis.gateway_lies import GATEWAY_LIES
from streamauction.analysis.trace import Trace
from streamauction.analysis.trials import Effect, Remedy, Trial
from streamauction.mechanisms.registry import MECHANISMS

_TACTICS = {"splitting": "Splitting into two identities", "coming_later": "Coming later"}


def as_json(audit: Audit) -> dict[str, Any]:
    money = audit.trace.money
    return {
        "campaign": audit.trace.settings.campaign,
        "currency": audit.trace.settings.currency,
        "mechanism": audit.outcome.mechanism,
        "notice": audit.outcome.notice,
        "users": len(audit.trace.first_offers),
        "searched": audit.searched,
        "out_of_time": audit.out_of_time,
        "run_s": audit.run_s,
        "utility": money(audit.outcome.utility),
        "properties": audit.properties,
        "underpaid": audit.outcome.underpaid,
        "lies": [
            {
                "user": lie.user,
                **({} if lie.offer is None else {"offer": lie.offer}),
                "cost": money(lie.cost),
                "honest_payment": None if lie.honest_payment is None else money(lie.honest_payment),
                "bid": money(lie.bid),
                "payment": money(lie.payment),
            }
            for lie in audit.lies
        ],
        "tactics": {name: _totals(audit, profits) for name, profits in audit.tactics.items()},
        "gateway_lies": _trials_json(audit),
        "untried_gateway_lies": audit.untried,
    }


def as_lines(audit: Audit) -> list[str]:
    trace, outcome, money = audit.trace, audit.outcome, audit.trace.money
    searched = f"{audit.searched:,} of {len(trace.first_offers):,} {trace.bidders} searched"
    if audit.out_of_time:
        searched += " before the time limit"
    details = {
        "paid_at_least_the_bid": f"underpaid: {len(audit.outcome.underpaid):,} "
        f"of {len(outcome.wins) + len(outcome.underpaid):,} winners",
        "never_a_loss": f"utility {money(outcome.utility)}",
        "truthful": f"better bids found: {len(audit.lies):,}, with {searched}",
        "within_budget": f"spent {money(outcome.spend)} of {money(trace.budget or 0)}",
    }
    # The one rule that needs a solver is the one whose time has no polynomial bound.
    promise = "not promised" if MECHANISMS[outcome.mechanism].needs else "by design"
    table = [("polynomial_time", promise, f"one run took {audit.run_s:.3f} s")]
    table += [
        (name, "holds" if held else "BROKEN", details[name])
        for name, held in audit.properties.items()
    ]
    lines = [f"{outcome.mechanism} on {trace.settings.campaign}, in {trace.settings.currency}", ""]
    lines += [f"{name.replace('_', ' '):23}{state:14}{detail}" for name, state, detail in table]
    findings = [f"{outcome.notice}."] if outcome.notice else []
    findings += [
        f"The rule would pay {user} less than its bid." for user in audit.outcome.underpaid
    ]
    findings += ["The rule would pass a budget or a limit."] * outcome.overspent
    findings += [_describe_lie(audit, lie) for lie in audit.lies]
    for name, profits in audit.tactics.items():
        totals = _totals(audit, profits)
        findings.append(
            f"{_TACTICS[name]} could pay for {totals['users_who_could_gain']:,} of "
            f"{len(profits):,} users. Their profit in all: {totals['honest_profit']} honestly, "
            f"{totals['blind_profit']} trying it blindly, {totals['best_profit']} with hindsight."
        )
    return [*lines, "", *findings] if findings else lines


def _describe_lie(audit: Audit, lie: Lie) -> str:
    money = audit.trace.money
    honestly = "loses" if lie.honest_payment is None else f"is paid {money(lie.honest_payment)}"
    who = lie.user if lie.offer is None else f"{lie.user} ({lie.offer})"
    return (
        f"{who} bids {money(lie.cost)} and {honestly}. "
        f"Bidding {money(lie.bid)}, it would be paid {money(lie.payment)}."
    )


def _totals(audit: Audit, profits: list[Profits]) -> dict[str, Any]:
    money = audit.trace.money
    return {
        "users_who_could_gain": sum(user.best > user.honest for user in profits),
        "honest_profit": money(sum(user.honest for user in profits)),
        "blind_profit": money(round(sum(user.blind for user in profits))),
        "best_profit": money(sum(user.best for user in profits)),
    }


_COLUMNS = ("a gateway's lie", "result", "it gains", "you lose")
WORD_COLUMNS = 2


def _trials_json(audit: Audit) -> dict[str, Any]:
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
