"""Captures live arrivals as a trace."""

from collections.abc import AsyncIterator
from datetime import UTC, datetime

from streamauction.brokers.interface import Channel
from streamauction.errors import RefusedError
from streamauction.messages.arrival import GatewayMessage
from streamauction.messages.parsing import parse_gateway_message


async def arrivals_heard(
    channel: Channel, live: bool
) -> AsyncIterator[list[GatewayMessage | RefusedError]]:
    """An empty list says that some may have been missed.

    Live arrivals get the time at which they were heard, which is the clock that the service uses.
    """
    while True:
        heard: list[GatewayMessage | RefusedError] = []
        messages = await channel.receive()
        stamp = {"time": datetime.now(UTC)} if live else {}
        for message in messages:
            try:
                heard.append(parse_gateway_message(message.payload).model_copy(update=stamp))
            except RefusedError as refusal:
                heard.append(refusal)
        yield heard
