"""A payer: every decision once, in `seq` order within each campaign."""

import asyncio
from collections import deque
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from typing import Annotated, Self

from pydantic import Field, TypeAdapter, ValidationError

from streamauction.backoff import Backoff
from streamauction.brokers.interface import BrokerAwayError, BrokerError, Channel, Outbound
from streamauction.brokers.refusals import Ground, NotTakenError
from streamauction.brokers.settings import BrokerSettings
from streamauction.client.connecting import broker_at, checked_name
from streamauction.errors import StreamAuctionError
from streamauction.messages.control import Resend
from streamauction.messages.replies import Decision, Position, Summary
from streamauction.messages.streams import Stream

_ASK_AGAIN_S = 1.0
# No later decision reveals that the last one was lost, so the payer also asks now and then.
_POLL_S = 3.0
_GAP_PATIENCE_S = 30.0
_EARLY_MAX = 20_000
_DENIALS_MAX = 3

_Heard = Decision | Position | Summary
_read = TypeAdapter[_Heard](Annotated[_Heard, Field(discriminator="type")]).validate_json


class Payer:
    """Use it with `async with`, and read it with `async for`.

    `after` gives the last `seq` already handled in each campaign. Store it in the same
    transaction as the payment. Campaigns that it does not name are read from their start.
    """

    def __init__(
        self, broker: str | BrokerSettings, name: str, *, after: Mapping[str, int] | None = None
    ) -> None:
        self.summaries: dict[str, Summary] = {}
        """The closed campaigns heard of so far."""
        self._broker = broker_at(broker)
        self._name = checked_name(name)
        self._stack = AsyncExitStack()
        self._channel: Channel | None = None
        self._in_order_to = dict(after or {})
        self._ready: deque[Decision] = deque()
        self._early: dict[tuple[str, int], Decision] = {}
        self._behind: dict[str, int] = {}
        """The highest seq known, for each campaign that has a gap."""
        self._asked: dict[str, float] = {}
        self._stuck_since: dict[str, float] = {}
        self._poll_at = 0.0
        self._asking: asyncio.Task[BrokerError | None] | None = None
        self._backoff = Backoff(0.25, 10.0)
        self._denials = 0

    async def __aenter__(self) -> Self:
        listen: dict[Stream, str | None] = {Stream.DECISIONS: None, Stream.SUMMARIES: None}
        if not self._broker.keeps_decisions:
            listen[Stream.RESENT] = self._name
        opening = self._broker.channel(listen, from_start=True)
        self._channel = await self._stack.enter_async_context(opening)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._channel = None
        asking, self._asking = self._asking, None
        if asking:
            asking.cancel()
        await self._stack.aclose()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Decision:
        while self._channel and not self._ready:
            await self._listen(self._channel)
        if self._channel is None:
            raise StreamAuctionError("use the payer inside `async with`")
        return self._ready.popleft()

    async def _listen(self, channel: Channel) -> None:
        now = asyncio.get_running_loop().time()
        if self._broker.keeps_decisions:
            self._refuse_lasting_gaps(now)
        elif self._asking is None or self._asking.done():
            asked, self._asking = self._asking, None
            if asked and (refusal := asked.result()):
                raise refusal
            if requests := self._requests_due(now):
                # Not awaited, as the broker's confirmation may stand behind unread decisions.
                self._asking = asyncio.ensure_future(self._ask(channel, requests))
        with suppress(TimeoutError):
            async with asyncio.timeout(_ASK_AGAIN_S / 2):
                messages = await channel.receive()
            if not messages:
                self._poll_at = 0.0
            for message in messages:
                with suppress(ValidationError):
                    self._hear(_read(message.payload))

    async def _ask(self, channel: Channel, requests: list[bytes]) -> BrokerError | None:
        """Returns a refusal that lasts: a payer that may not ask would stall at its first gap."""
        try:
            with suppress(BrokerAwayError):
                await channel.send([Outbound(Stream.RESEND, self._name, None, r) for r in requests])
        except NotTakenError as error:
            self._denials += any(r.ground is not Ground.BUSY for r in error.refusals.values())
            if self._denials >= _DENIALS_MAX:
                return error
            await self._backoff.wait()
            self._poll_at = 0.0
        except BrokerError as error:
            return error
        else:
            self._denials = 0
            self._backoff.reset()
        return None

    def _hear(self, heard: _Heard) -> None:
        if isinstance(heard, Summary):
            self.summaries[heard.campaign] = heard
        elif isinstance(heard, Position):
            for campaign, last_seq in heard.last_seq.items():
                self._asked.pop(campaign, None)
                self._note(campaign, last_seq)
        else:
            self._take(heard)

    def _take(self, decision: Decision) -> None:
        campaign = decision.campaign
        seq = self._in_order_to.get(campaign, 0) + 1
        if decision.seq > seq and len(self._early) < _EARLY_MAX:
            self._early[campaign, decision.seq] = decision
        following = decision if decision.seq == seq else None
        while following:
            self._ready.append(following)
            self._in_order_to[campaign] = following.seq
            self._stuck_since.pop(campaign, None)
            following = self._early.pop((campaign, following.seq + 1), None)
        self._note(campaign, decision.seq)

    def _note(self, campaign: str, seq: int) -> None:
        highest = max(seq, self._behind.get(campaign, 0))
        if highest > self._in_order_to.get(campaign, 0):
            self._behind[campaign] = highest
        else:
            self._behind.pop(campaign, None)

    def _requests_due(self, now: float) -> list[bytes]:
        requests = []
        if now >= self._poll_at:
            self._poll_at = now + _POLL_S
            requests.append(Resend().encode())
        self._asked = {name: at for name, at in self._asked.items() if now - at < _ASK_AGAIN_S}
        # One at a time: a page is 1,000 decisions, which is all that Mosquitto queues by default.
        if self._behind and not self._asked:
            campaign = next(iter(self._behind))
            self._behind[campaign] = self._behind.pop(campaign)  # To the back, for fairness.
            self._asked[campaign] = now
            from_seq = self._in_order_to.get(campaign, 0) + 1
            requests.append(Resend(campaign=campaign, from_seq=from_seq).encode())
        return requests

    def _refuse_lasting_gaps(self, now: float) -> None:
        for campaign in self._behind:
            if now - self._stuck_since.setdefault(campaign, now) > _GAP_PATIENCE_S:
                raise StreamAuctionError(
                    f"decision {self._in_order_to.get(campaign, 0) + 1} of {campaign!r} is no "
                    "longer in the topic; take it from `streamauction ledger`, then pass `after`"
                )
