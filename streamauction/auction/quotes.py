"""What some tasks would be paid now. Asking stores nothing and binds nobody."""

from decimal import Decimal

from streamauction.auction.admission import check_quoted_user
from streamauction.auction.inputs import Tick
from streamauction.auction.machine import Machine
from streamauction.auction.market import task_names_of
from streamauction.auction.phases import Phase
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Quote
from streamauction.messages.encoding import format_fine
from streamauction.messages.money import from_minor
from streamauction.messages.replies import Price


def price_of(machine: Machine, quote: Quote, gateway: str, now_ms: int) -> Price:
    state, settings = machine.state, machine.state.settings
    is_personal = settings.edition > 1  # Edition 1 ignores a quote's user, and names no cap.
    user = quote.user if is_personal else None
    check_quoted_user(settings, gateway, user)
    if not settings.gives_quotes:
        raise RefusedError("not_allowed", f"{settings.mechanism} keeps its prices secret")
    machine.handle(Tick(), now_ms)
    live, decimals = state.live, settings.decimals
    if live is None or live.closing:
        raise RefusedError("not_open", "the campaign has closed")
    if state.phase is Phase.SCHEDULED:
        raise machine.not_taking_bids()
    tasks = live.market.numbered_in_order(task_names_of(quote, settings.resolution))
    prices = live.rule.task_prices(tasks, state.now_ms)
    payment, capped_by = live.rule.quote(tasks, state.now_ms), None
    caps = live.account.caps(user, gateway, state.now_ms)
    # Pacing takes prices down with the money, so a budget that is spent counts even at no price.
    if caps and min(caps.values()) < max(payment, settings.least_payment):
        capped_by = min(caps, key=caps.__getitem__)
        payment = min(payment, caps[capped_by])
    return Price(
        campaign=settings.campaign,
        request=quote.request,
        payment=from_minor(payment, decimals),
        currency=settings.currency,
        tasks={
            live.market.task_names[task]: Decimal(format_fine(price, decimals))
            for task, price in zip(tasks, prices, strict=True)
        },
        capped_by=capped_by if is_personal else None,
    )
