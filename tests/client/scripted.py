"""A broker that is no more than two queues, for the clients' logic alone."""

import asyncio
import json
from contextlib import asynccontextmanager

from streamauction.brokers.interface import Channel, Inbound
from streamauction.messages.streams import Stream


class ScriptedBroker(Channel):
    address = "the script"
    has_given_all = False

    def __init__(self, keeps_decisions=False):
        self.keeps_decisions = keeps_decisions
        self.announced = []
        self.topic = []
        """What each new channel hears first."""
        self._sent, self._replies = asyncio.Queue(), asyncio.Queue()

    def serving(self, client):
        client._broker = self
        return client

    @asynccontextmanager
    async def channel(self, listen, from_start=False):
        if self.topic:
            self.reply(*self.topic)
        yield self

    async def send(self, messages):
        for message in messages:
            self._sent.put_nowait(json.loads(message.body))

    async def receive(self):
        return await self._replies.get()

    async def announcements(self):
        return [json.dumps(announcement).encode() for announcement in self.announced]

    async def next_sent(self):
        return await asyncio.wait_for(self._sent.get(), 30)

    def reply(self, *replies):
        bodies = [json.dumps(reply).encode() for reply in replies]
        self._replies.put_nowait([Inbound(Stream.DECISIONS, "gateway", body) for body in bodies])


def decision(campaign, seq, user="ann", **more):
    fixed = {"type": "decision", "accepted": True, "currency": "EUR", "reason": "selected"}
    own = {"id": f"{campaign}{seq}", "campaign": campaign, "seq": seq, "user": user}
    return fixed | own | {"payment": "1.00"} | more
