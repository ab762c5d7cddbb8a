"""The gateways, the confirmer and the operator of a soak. They note what they see."""

import asyncio
import json
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from benchmarks.soak.award_checker import deadline_of
from benchmarks.soak.evidence import Amendment, Delivered, Evidence, Json, Span, Story
from benchmarks.soak.workload import CONFIRMER, GATEWAYS, Sequel, Visit
from streamauction.brokers.interface import Broker, Channel, Outbound
from streamauction.brokers.kafka.client.failures import patiently
from streamauction.client.control import ask
from streamauction.client.sender import RetryingSender
from streamauction.client.unanswered import Request
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.control import CampaignStatus, Command

_PATIENCE_S = 180
_ASK_AGAIN_S = 4


class _Postmarking:
    """A broker whose channels note when it first confirmed each message."""

    def __init__(self, broker: Broker) -> None:
        self._broker = broker
        self.confirmed_at: dict[bytes, float] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(self._broker, name)

    @asynccontextmanager
    async def channel(self, listen: Any) -> AsyncIterator[Channel]:
        async with self._broker.channel(listen) as channel:
            send = channel.send

            async def send_and_note(messages: Sequence[Outbound]) -> None:
                await send(messages)
                for message in messages:
                    self.confirmed_at.setdefault(message.body, time.time())

            channel.send = send_and_note  # type: ignore[method-assign]
            yield channel


class Cast(AsyncExitStack):
    def __init__(self, broker: Broker, evidence: Evidence) -> None:
        super().__init__()
        self._broker = broker
        self._postmarks: Any = _Postmarking(broker)
        self._evidence = evidence
        self._senders: dict[str, RetryingSender] = {}

    async def connect(self) -> None:
        for name in (*GATEWAYS, CONFIRMER):
            opening = RetryingSender.open(self._postmarks, name, _PATIENCE_S)
            self._senders[name] = await self.enter_async_context(opening)

    async def command(self, **fields: Any) -> list[CampaignStatus]:
        """A command fails at once if it cannot connect, so an operator gives it again."""
        return await patiently(
            lambda: ask(self._broker, Command(**fields), _PATIENCE_S), _PATIENCE_S
        )

    async def amend(self, campaign: str, budget: str) -> None:
        began = time.time()
        await self.command(action="amend", campaign=campaign, changes={"budget": budget})
        self._evidence.amendments.append(Amendment(campaign, budget, Span(began, time.time())))

    async def play(self, visit: Visit) -> None:
        began, request = time.time(), await self._bid(visit)
        await request.answered.wait()
        story = Story(visit.gateway, visit.bid, Span(began, time.time()))
        self._evidence.stories.append(story)
        if request.award:
            story.award = json.loads(request.award)
            story.decision = await self._follow_up(visit, story, deadline_of(story.award))
        while story.decision is None:
            if (await asyncio.wait([request.outcome], timeout=_ASK_AGAIN_S))[0]:
                story.decision = await _reply_to(request)
            else:
                request = await self._bid(visit)
                await request.answered.wait()

    async def _bid(self, visit: Visit) -> Request:
        return await self._senders[visit.gateway].post(Arrival(**visit.bid))

    async def _follow_up(self, visit: Visit, story: Story, deadline: float) -> Json | None:
        """Returns the decision, if that was the answer."""
        await asyncio.sleep(
            visit.delay_s + (deadline - time.time()) * (visit.sequel is Sequel.RACE)
        )
        try:
            if visit.sequel is Sequel.VOID:
                story.voided = False
                names = {key: visit.bid.get(key) for key in ("campaign", "user", "offer")}
                await self.command(action="void", **names)
                story.voided = True
            elif visit.sequel is not Sequel.SILENCE:
                return await self._deliver(visit, story)
        except RefusedError as error:
            if error.code != "not_allowed":
                raise
        return None

    async def _deliver(self, visit: Visit, story: Story) -> Json:
        request = await self._senders[visit.deliverer].post(Delivery(**visit.delivery))
        await request.answered.wait()
        confirmed_at = self._postmarks.confirmed_at.get(request.message.body)
        story.delivery = Delivered(visit.deliverer, visit.delivery["tasks"], confirmed_at)
        return await _reply_to(request)


async def _reply_to(request: Request) -> Json:
    outcome = await request.outcome
    if isinstance(outcome, Exception):
        raise outcome
    reply: Json = json.loads(outcome)
    return reply
