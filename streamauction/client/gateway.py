"""A gateway: submits arrivals, and retries until it has each decision."""

from contextlib import AsyncExitStack
from typing import Self

from streamauction.brokers.settings import BrokerSettings
from streamauction.client.connecting import broker_at, checked_name
from streamauction.client.courier import Courier
from streamauction.errors import StreamAuctionError
from streamauction.messages.arrival import Arrival
from streamauction.messages.replies import Decision


class Gateway:
    """Use it with `async with`. Any number of tasks may submit at once."""

    def __init__(self, broker: str | BrokerSettings, name: str, *, timeout_s: float = 120) -> None:
        self._broker = broker_at(broker)
        self._name = checked_name(name)
        self._timeout_s = timeout_s
        self._stack = AsyncExitStack()
        self._courier: Courier | None = None

    async def __aenter__(self) -> Self:
        opening = Courier.open(self._broker, self._name, self._timeout_s)
        self._courier = await self._stack.enter_async_context(opening)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._courier = None
        await self._stack.aclose()

    async def submit(self, arrival: Arrival) -> Decision:
        """The decision, which for a sealed bid comes at the close.

        Raises `RefusedError` for an error reply, and `StreamAuctionError` when the auctioneer
        is silent for `timeout_s`. The bid may then be decided or not, so submit it again.
        """
        if self._courier is None:
            raise StreamAuctionError("use the gateway inside `async with`")
        outcome = await (await self._courier.post(arrival)).outcome
        if isinstance(outcome, StreamAuctionError):
            raise outcome
        return Decision.model_validate_json(outcome)
