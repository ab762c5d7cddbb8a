"""A stateless relay: parse the JSON, publish a reply, one task a publish, 1,000 in flight."""

import asyncio
import json
import socket
import sys

import aiomqtt

IN_FLIGHT = 1000


async def relay(host: str, port: int, prefix: str) -> None:
    room = asyncio.Semaphore(IN_FLIGHT)
    no_delay = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
    client = aiomqtt.Client(host, port, max_inflight_messages=IN_FLIGHT, socket_options=no_delay)
    client.pending_calls_threshold = 2 * IN_FLIGHT
    async with client, asyncio.TaskGroup() as group:
        await client.subscribe(f"{prefix}/arrivals/#", qos=1)
        print("ready", flush=True)
        async for message in client.messages:
            arrival = json.loads(message.payload)
            reply = {"campaign": arrival["campaign"], "user": arrival["user"], "accepted": False}
            topic = message.topic.value.replace("/arrivals/", "/decisions/")
            await room.acquire()
            publishing = group.create_task(client.publish(topic, json.dumps(reply), qos=1))
            publishing.add_done_callback(lambda _: room.release())


if __name__ == "__main__":
    asyncio.run(relay(sys.argv[1], int(sys.argv[2]), sys.argv[3]))
