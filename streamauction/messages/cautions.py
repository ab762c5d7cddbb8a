"""What an operator is told of terms that are allowed, but are risky or likely to be a slip."""

from collections.abc import Iterator

from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import Amendment, Campaign
from streamauction.messages.moments import to_ms

_ABOUT_AWARDS = ("awards_per_user", "held_per_gateway")


def cautions_about(terms: Campaign, now_ms: int) -> list[str]:
    """All that is said when a campaign is opened."""
    untruthful = MECHANISMS[terms.mechanism].warning(terms.mechanism)
    return [
        *([untruthful] if untruthful else []),
        *_about_lies(terms),
        *_about_observing(terms, now_ms),
        *([] if any(terms.tasks.values()) else ["every task is worth 0, so nobody can be paid."]),
        *cautions_about_zeros(terms),
    ]


def cautions_about_zeros(terms: Campaign | Amendment) -> Iterator[str]:
    """Other programs take 0 or an empty list to mean no limit. Here it allows nothing."""
    caps = {"budget": terms.budget, "budget_per_day": terms.budget_per_day}
    caps |= {f"limits.{name}": value for name, value in terms.limits or ()}
    for name, value in caps.items():
        if value == 0 and not isinstance(value, bool):
            yield f"{name} is 0, so nobody can be paid. To have no such limit, leave it out."
    if terms.limits and terms.limits.gateways == []:
        yield "limits.gateways is empty, so nobody can bid. To let in every gateway, leave it out."


def _about_lies(terms: Campaign) -> Iterator[str]:
    limits = terms.limits.in_minor_units(terms.minor_digits) if terms.limits else {}
    if terms.deliver_within is None:
        sealed = MECHANISMS[terms.mechanism].sealed
        yield (
            "this campaign pays on a promise: a winner is owed its money even if it senses "
            f"nothing. Set deliver_within{', with an online mechanism,' * sealed} to pay on "
            "delivery."
        )
        for name in filter(limits.__contains__, _ABOUT_AWARDS):
            yield f"limits.{name} does nothing without deliver_within."
    if all(value == [] for value in limits.values()) and "gateways" not in limits:
        yield (
            "this campaign has no limits, so one gateway can take all of it. "
            "Set limits, such as gateways and tasks_per_bid."
        )


def _about_observing(terms: Campaign, now_ms: int) -> Iterator[str]:
    if not MECHANISMS[terms.mechanism].observes:
        return
    if terms.observe == 0:
        cause = "observe is 0"
    elif terms.observe_until is not None and to_ms(terms.observe_until) <= now_ms:
        cause = "observe_until has passed"
    elif not (terms.observe or terms.observe_until) and (terms.expected_arrivals or 0) < 3:
        cause = "expected_arrivals is under 3"
    else:
        return
    yield f"{cause}, so no bid is observed and each winner is paid the full value that it adds."
