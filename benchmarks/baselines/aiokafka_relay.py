"""A stateless relay: each fetched batch's replies and offsets commit in one transaction."""

import asyncio
import json
import logging
import sys

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer


async def relay(servers: str, prefix: str) -> None:
    consumer = AIOKafkaConsumer(
        f"{prefix}.arrivals",
        bootstrap_servers=servers,
        group_id=prefix,
        enable_auto_commit=False,
        auto_offset_reset="earliest",
        isolation_level="read_committed",
    )
    producer = AIOKafkaProducer(
        bootstrap_servers=servers,
        transactional_id=prefix,
        max_batch_size=900_000,
        retry_backoff_ms=5,
    )
    async with consumer, producer:
        print("ready", flush=True)
        while True:
            fetched = await consumer.getmany(timeout_ms=1000)
            if not fetched:
                continue
            async with producer.transaction():
                sent = []
                for source, records in fetched.items():
                    for record in records:
                        arrival = json.loads(record.value)
                        reply = {"campaign": arrival["campaign"], "user": arrival["user"]}
                        body = json.dumps(reply | {"accepted": False}).encode()
                        sent.append(
                            await producer.send(
                                f"{prefix}.decisions", body, record.key, source.partition
                            )
                        )
                offsets = {source: records[-1].offset + 1 for source, records in fetched.items()}
                await producer.send_offsets_to_transaction(offsets, prefix)
                await asyncio.gather(*sent)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # It would tell of each write that it sends again.
    asyncio.run(relay(f"{sys.argv[1]}:{sys.argv[2]}", sys.argv[3]))
