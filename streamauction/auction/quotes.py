"""What some tasks would be paid now. Asking stores nothing and binds nobody."""

from decimal import Decimal

from streamauction.auction.admission import check_gateway
from streamauction.auction.machine import Machine
from streamauction.auction.market import task_names_of
from streamauction.auction.phases import Phase
from streamauction.errors import RefusedError
from streamauction.mechanisms.purchases import FINE
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Quote
from streamauction.messages.encoding import format_fine
from streamauction.messages.money import from_minor
from streamauction.messages.replies import Price


def price_of(machine: Machine, quote: Quote, gateway: str, now_ms: int) -> Price:
    state, outline = machine.state, machine.state.outline
    check_gateway(outline, gateway, None)
    if not MECHANISMS[outline.mechanism].prices_tasks:
        raise RefusedError("not_allowed", f"{outline.mechanism} keeps its prices secret")
    machine.tick(now_ms)
    bidding, decimals = state.bidding, outline.decimals
    if bidding is None or bidding.closing:
        raise RefusedError("not_open", "the campaign has closed")
    if state.phase is Phase.SCHEDULED:
        raise machine.not_taking_bids()
    tasks = bidding.market.numbered_in_order(task_names_of(quote, outline.resolution))
    prices = bidding.rule.task_prices(tasks, state.now_ms)
    payment, cap = sum(prices) // FINE, bidding.account.cap(None, gateway, state.now_ms)
    return Price(
        campaign=outline.campaign,
        request=quote.request,
        payment=from_minor(payment if cap is None else min(payment, cap), decimals),
        currency=outline.currency,
        tasks={
            bidding.market.task_names[task]: Decimal(format_fine(price, decimals))
            for task, price in zip(tasks, prices, strict=True)
        },
    )
