"""FastStream validates and replies, with its access log off and concurrent workers."""

import asyncio
import sys
from decimal import Decimal

from faststream.mqtt import MQTTBroker, QoS
from pydantic import BaseModel


class Arrival(BaseModel):
    campaign: str
    user: str
    bid: Decimal
    tasks: list[str]


async def relay(host: str, port: int, prefix: str) -> None:
    # On one connection it stalls under load: a full input buffer holds up the broker's PUBACKs.
    broker, replies = (MQTTBroker(f"mqtt://{host}:{port}", logger=None) for _ in range(2))

    @broker.subscriber(f"{prefix}/arrivals/#", qos=QoS.AT_LEAST_ONCE, max_workers=100)
    @replies.publisher(f"{prefix}/decisions/bench", qos=QoS.AT_LEAST_ONCE)
    async def answer(arrival: Arrival) -> dict[str, object]:
        return {"campaign": arrival.campaign, "user": arrival.user, "accepted": False}

    await replies.start()
    await broker.start()
    print("ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(relay(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
