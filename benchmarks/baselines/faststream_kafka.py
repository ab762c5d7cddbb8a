"""FastStream validates and replies, singly or in batches, with no access log or transactions."""

import asyncio
import sys

from faststream.kafka import KafkaBroker

from benchmarks.baselines.faststream_mqtt import Arrival


async def relay(servers: str, prefix: str, batch: bool) -> None:
    broker = KafkaBroker(servers, logger=None, max_batch_size=900_000)
    listening = {"group_id": prefix, "auto_offset_reset": "earliest"}
    if batch:

        @broker.subscriber(f"{prefix}.arrivals", batch=True, **listening)
        @broker.publisher(f"{prefix}.decisions", batch=True)
        async def answer_all(arrivals: list[Arrival]) -> list[dict[str, object]]:
            return [{"campaign": a.campaign, "user": a.user, "accepted": False} for a in arrivals]
    else:

        @broker.subscriber(f"{prefix}.arrivals", max_workers=100, **listening)
        @broker.publisher(f"{prefix}.decisions")
        async def answer(arrival: Arrival) -> dict[str, object]:
            return {"campaign": arrival.campaign, "user": arrival.user, "accepted": False}

    await broker.start()
    print("ready", flush=True)
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run(relay(f"{sys.argv[1]}:{sys.argv[2]}", sys.argv[3], batch="batch" in sys.argv[4:]))
