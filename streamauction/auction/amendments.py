"""Which terms of a live campaign may change, and what an amendment makes of them."""

from decimal import Decimal

from streamauction.auction.market import Market, TaskChanges
from streamauction.auction.settings import CampaignSettings, length_of
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.campaign import Amendment, Campaign
from streamauction.messages.moments import format_ms, from_optional_ms
from streamauction.messages.parsing import validate


def amended(
    settings: CampaignSettings, market: Market | None, changes: Amendment
) -> tuple[CampaignSettings, TaskChanges]:
    """It checks the whole amendment, and changes nothing. A closed campaign has no `market`."""
    after = _settings_after(settings, changes)
    if changes.tasks is None and "tasks" in changes.model_fields_set:
        raise RefusedError("malformed", "tasks: cannot be removed; retire each by its name")
    if not changes.tasks:
        return after, {}
    _check_tasks_can_change(settings.mechanism)
    if market is None:
        raise RefusedError("not_open", "the campaign has closed")
    return after, market.changes_to(changes.tasks, settings.resolution)


def amendment_between(present: Campaign, wanted: Campaign, now_ms: int) -> Amendment:
    """What turns one into the other. It refuses all that a live campaign would."""
    if fixed := _fixed_terms_that_differ(present, wanted):
        raise RefusedError(
            "not_allowed",
            f"{', '.join(fixed)}: cannot be changed in a live campaign; put back what `campaign "
            f"terms` shows, or open another campaign. Only {', '.join(Amendment.model_fields)} can",
        )
    market = Market(present)
    settings = CampaignSettings.of(present, market.resolution)
    terms = settings.amended_to(wanted).terms_changed_from(settings)
    tasks: dict[str, Decimal | None] = dict.fromkeys(present.tasks.keys() - wanted.tasks.keys())
    tasks |= {name: v for name, v in wanted.tasks.items() if present.tasks.get(name) != v}
    changes = validate(Amendment, terms | ({"tasks": dict(sorted(tasks.items()))} if tasks else {}))
    if changes.given():
        check_not_past(amended(settings, market, changes)[0].closes_ms, now_ms)
    return changes


def check_not_past(closes_ms: int | None, now_ms: int) -> None:
    if closes_ms is not None and closes_ms <= now_ms:
        raise RefusedError("malformed", f"closes_at: {format_ms(closes_ms)} has passed")


def _fixed_terms_that_differ(present: Campaign, wanted: Campaign) -> list[str]:
    def meaning(terms: Campaign, name: str) -> object:
        if name == "groups":
            return {key: (set(group.tasks), group.cap) for key, group in terms.groups.items()}
        return terms.minor_digits if name == "decimals" else getattr(terms, name)

    # The description is only a note, and counts for no fingerprint.
    free = {"description", *Amendment.model_fields}
    fixed = (name for name in Campaign.model_fields if name not in free)
    return [name for name in fixed if meaning(present, name) != meaning(wanted, name)]


def _check_tasks_can_change(mechanism: str) -> None:
    if not MECHANISMS[mechanism].refills:
        able = " and ".join(name for name, other in MECHANISMS.items() if other.refills)
        raise RefusedError(
            "not_allowed",
            f"tasks: {mechanism} sets its prices by comparing bids for one fixed set of tasks, so "
            f"they cannot change; open another campaign. Only {able} can follow a change",
        )


def _settings_after(settings: CampaignSettings, changes: Amendment) -> CampaignSettings:
    """Held to the same rules as a new campaign, on which the tasks have no bearing."""
    terms = {
        "campaign": settings.campaign,
        "currency": settings.currency,
        "decimals": settings.decimals,
        "mechanism": settings.mechanism,
        "edition": settings.edition,
        "observe": 0,
        "opens_at": from_optional_ms(settings.opens_ms),
        "observe_until": from_optional_ms(settings.observe_until_ms),
        "refill": length_of(settings.refill_ms),
    }
    terms |= settings.amendable_terms() | changes.given() | {"tasks": {"any": 0}}
    if (terms["deliver_within"] is None) != (settings.deliver_within_ms is None):
        raise RefusedError(
            "not_allowed",
            "deliver_within: its length can change, but not whether the campaign pays on delivery",
        )
    return settings.amended_to(validate(Campaign, terms))
