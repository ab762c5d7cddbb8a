"""Captures live bids and deliveries as a trace."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime

from streamauction.brokers.interface import Channel
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival, Delivery, Quote
from streamauction.messages.parsing import parse_gateway_message


async def arrivals_heard(
    channel: Channel, live: bool
) -> AsyncIterator[list[Arrival | Delivery | RefusedError]]:
    """An empty list says that some may have been missed. Quotes change nothing, and are left out.

    Live arrivals get the time at which they were heard, which is the clock that the service uses.
    """
    while True:
        heard: list[Arrival | Delivery | RefusedError] = []
        messages = await channel.receive()
        stamp = {"time": datetime.now(UTC)} if live else {}
        for message in messages:
            try:
                line = parse_gateway_message(message.payload)
            except RefusedError as refusal:
                heard.append(refusal)
                continue
            if not isinstance(line, Quote):
                # Like the service, it believes the broker and not the message about who sent it.
                heard.append(line.model_copy(update=stamp | {"gateway": message.sender}))
        if heard or not messages:
            yield heard
