"""Why a gateway's message may be refused. Nothing here looks at the amount of a bid."""

from streamauction.auction.account import Account
from streamauction.auction.bids import TakenBid
from streamauction.auction.settings import CampaignSettings
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Delivery
from streamauction.messages.limits import AWAITED_TASKS_MAX, GATEWAYS_COUNTED_MAX, OPEN_AWARDS_MAX
from streamauction.messages.money import format_minor
from streamauction.messages.names import NAME_RULE, UNREADABLE
from streamauction.messages.plain_bids import AnyBid


def check_fields(settings: CampaignSettings, message: AnyBid | Delivery) -> None:
    """Those that a campaign of the first release ignores."""
    if settings.offer_of(message.offer) == UNREADABLE:
        raise RefusedError("malformed", f"offer: {NAME_RULE}")
    currency = message.currency if isinstance(message, AnyBid) else None
    if currency is not None and currency.upper() != settings.currency:
        raise RefusedError("malformed", f"currency: the campaign pays in {settings.currency}")


def check_gateway(settings: CampaignSettings, gateway: str, user: str | None) -> None:
    """It comes before any answer that would tell a stranger about a user's bid."""
    limits = settings.limits
    if limits is None:
        return
    if limits.gateways is not None and gateway not in limits.gateways:
        raise RefusedError("not_allowed", "gateways: this gateway is not one of the campaign's")
    if limits.own_users and user is not None and not _belongs_to(user, gateway):
        raise RefusedError(
            "not_allowed",
            "own_users: a user's name must start with its gateway's name and a colon"
            if gateway and ":" not in gateway
            else "own_users: the gateway needs a name, and one with no colon in it",
        )


def check_deliverer(
    settings: CampaignSettings, sender: str, user: str, bid: TakenBid | None
) -> None:
    """Whether the sender may ask after this bid at all."""
    if sender == settings.confirmed_by or (bid and sender == bid.gateway):
        return
    check_gateway(settings, sender, user)
    if bid:
        raise RefusedError("not_allowed", "the bid came through another gateway")


def check_quoted_user(settings: CampaignSettings, gateway: str, user: str | None) -> None:
    if user == UNREADABLE:
        raise RefusedError("malformed", f"user: {NAME_RULE}")
    check_gateway(settings, gateway, user)
    check_not_blocked(settings, user)


def check_not_blocked(settings: CampaignSettings, user: str | None) -> None:
    if settings.limits and user in (settings.limits.blocked_users or ()):
        raise RefusedError("not_allowed", "blocked_users: this user may not bid")


def check_bid(account: Account, bid: TakenBid, time_ms: int) -> None:
    if not bid.tasks:
        raise RefusedError("no_tasks", "the bid names none of the campaign's tasks")
    limits = account.settings.limits
    check_not_blocked(account.settings, bid.user)
    if limits and limits.tasks_per_bid is not None and len(bid.tasks) > limits.tasks_per_bid:
        raise RefusedError(
            "too_large",
            f"tasks_per_bid: the bid has {len(bid.tasks):,} of the campaign's tasks; "
            f"the limit is {limits.tasks_per_bid:,}",
        )
    if limits and limits.bids_per_gateway is not None:
        count = account.usage.bids_today(bid.gateway, time_ms)
        if count is None:
            raise _over("bids_per_gateway", f"{GATEWAYS_COUNTED_MAX:,} gateways have bid today")
        if count >= limits.bids_per_gateway:
            raise _over("bids_per_gateway", f"this gateway has made {count:,} bids today (UTC)")
    if refusal := no_room_for_award(account, bid, time_ms):
        raise refusal


def no_room_for_award(account: Account, bid: TakenBid, time_ms: int) -> RefusedError | None:
    settings, usage, limits = account.settings, account.usage, account.settings.limits
    if account.totals.open_awards >= OPEN_AWARDS_MAX:
        return RefusedError("too_large", f"{OPEN_AWARDS_MAX:,} awards wait for their deliveries")
    # A gateway may hold no more than it leaves free, so that one alone cannot shut the others out.
    own = account.tasks_awaited_from.get(bid.gateway, 0)
    if own + len(bid.tasks) > AWAITED_TASKS_MAX - account.tasks_awaited:
        return RefusedError("too_large", f"{own:,} tasks wait for this gateway's deliveries")
    if limits is None or settings.deliver_within_ms is None:
        return None
    count = usage.awards_by_user.get(bid.user, 0)
    if limits.awards_per_user is not None and count >= limits.awards_per_user:
        return _over("awards_per_user", f"this user has {count:,} undelivered")
    if limits.held_per_gateway is not None:
        undelivered = usage.undelivered_worth(bid.gateway, time_ms)
        if undelivered + account.worth_held(bid.tasks, time_ms) > limits.held_per_gateway:
            # The sum itself would give away the tasks' values.
            allowed = format_minor(limits.held_per_gateway, settings.decimals)
            return _over(
                "held_per_gateway",
                f"with this bid, the gateway's undelivered awards would be worth over {allowed}",
            )
    return None


def _belongs_to(user: str, gateway: str) -> bool:
    # Were a colon allowed in it, the gateway `a:b` could bid for the user `b:c` of `a`.
    owner, colon, _ = user.partition(":")
    return bool(gateway and colon) and owner == gateway


def _over(limit: str, cause: str) -> RefusedError:
    return RefusedError("over_limit", f"{limit}: {cause}")
