"""A gateway: bids, delivers and asks for prices, and retries until it has each answer."""

import asyncio
from contextlib import AsyncExitStack
from typing import Annotated, Self
from uuid import uuid4

from pydantic import Field, TypeAdapter

from streamauction.backoff import Backoff
from streamauction.brokers.interface import BrokerAwayError
from streamauction.brokers.settings import BrokerSettings
from streamauction.client.connecting import broker_at, checked_name
from streamauction.client.sender import RetryingSender
from streamauction.errors import StreamAuctionError
from streamauction.messages.arrival import Arrival, Delivery, GatewayMessage, Quote
from streamauction.messages.replies import Announcement, Award, Decision, Price, Receipt

_Answer = Award | Decision
_read_answer = TypeAdapter[_Answer](Annotated[_Answer, Field(discriminator="type")]).validate_json
_First = Annotated[Award | Decision | Receipt, Field(discriminator="type")]
_read_first = TypeAdapter[_First](_First).validate_json


class Gateway:
    """Use it with `async with`. Any number of tasks may call it at once.

    A call raises `RefusedError` for an error reply, and another `StreamAuctionError` when the
    auctioneer is silent for `timeout_s` or the broker refuses the message. The message may then
    have taken effect or not, and it is safe to send it again.
    """

    def __init__(self, broker: str | BrokerSettings, name: str, *, timeout_s: float = 120) -> None:
        self._broker = broker_at(broker)
        self._name = checked_name(name)
        self._timeout_s = timeout_s
        self._stack = AsyncExitStack()
        self._sender: RetryingSender | None = None

    async def __aenter__(self) -> Self:
        opening = RetryingSender.open(self._broker, self._name, self._timeout_s)
        self._sender = await self._stack.enter_async_context(opening)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._sender = None
        await self._stack.aclose()

    async def campaigns(self) -> list[Announcement]:
        """The open campaigns, by name, as the broker last heard of them."""
        backoff, cause = Backoff(0.05, 1.0), "the broker is slow"
        try:
            async with asyncio.timeout(self._timeout_s):
                while True:
                    try:
                        announced = await self._open_sender().announcements()
                        return [each for each in announced if each.open]
                    except BrokerAwayError as error:
                        cause = str(error)
                    await backoff.wait()
        except TimeoutError:
            raise StreamAuctionError(f"no list within {self._timeout_s:g} s: {cause}") from None

    async def bid(self, arrival: Arrival) -> Award | Decision:
        """The award, if the bid wins and is paid on delivery, and otherwise its decision."""
        return _read_answer(await self._ask(arrival, ends_at=("award",)))

    async def place(self, arrival: Arrival) -> Award | Decision | Receipt:
        """Like `bid`, but a sealed bid gets its receipt, and does not wait for the close."""
        return _read_first(await self._ask(arrival, ends_at=("award", "receipt")))

    async def submit(self, arrival: Arrival) -> Decision:
        """The bid's decision. That of an award comes when it is delivered, lapses or is voided."""
        return Decision.model_validate_json(await self._ask(arrival))

    async def deliver(self, delivery: Delivery) -> Decision:
        """The bid's decision, whatever that was. After an error the award is still open."""
        return Decision.model_validate_json(await self._ask(delivery))

    async def quote(self, quote: Quote) -> Price:
        """What a bid for these tasks would be paid now, under `tariff`."""
        # A name of its own, so that a repeat of an earlier price cannot pass for this one.
        answer = await self._ask(quote.model_copy(update={"request": uuid4().hex}))
        return Price.model_validate_json(answer).model_copy(update={"request": quote.request})

    async def _ask(self, message: GatewayMessage, ends_at: tuple[str, ...] = ()) -> bytes:
        request = await self._open_sender().post(message, ends_at=ends_at)
        outcome = await request.outcome
        if isinstance(outcome, StreamAuctionError):
            raise outcome
        return outcome

    def _open_sender(self) -> RetryingSender:
        if self._sender is None:
            raise StreamAuctionError("use the gateway inside `async with`")
        return self._sender
