"""Three Kafka nodes, which clients reach through relays and which can be disturbed one by one."""

import asyncio
import json
import random
import socket
import subprocess
from contextlib import ExitStack, suppress
from importlib.metadata import version
from pathlib import Path

from aiokafka.conn import create_conn
from aiokafka.protocol.admin import AlterPartitionReassignmentsRequest
from aiokafka.protocol.api import RequestStruct, Response
from aiokafka.protocol.types import Array, Int16, Int32, Schema, String

from tests.support.kafka import KafkaNode
from tests.support.mosquitto import program
from tests.support.relay import Relay, kafka_frames
from tests.support.service import wait_until

NODES = (1, 2, 3)
# Above the manual's and below the system's, so that a node's ports are still free when it returns.
_PORTS = range(20_000, 32_000, 10)
_TAGS = [{}] if version("aiokafka").startswith("0.14.") else []  # Later ones add their own.


def free_ports(count):
    """The first of so many in a row."""
    while True:
        first = random.SystemRandom().choice(_PORTS)
        with ExitStack() as probes:
            try:
                for port in range(first, first + count):
                    probes.enter_context(socket.create_server(("127.0.0.1", port)))
            except OSError:
                continue
        return first


def api_key(frame):
    return int.from_bytes(frame[4:6], "big")


class _Elected(Response):
    API_KEY, API_VERSION = 43, 0
    SCHEMA = Schema(("throttle_time_ms", Int32), ("topic_count", Int16))  # The rest is not read.


class _ElectPreferredLeaders(RequestStruct):
    API_KEY, API_VERSION, RESPONSE_TYPE = 43, 0, _Elected
    SCHEMA = Schema(
        ("topics", Array(("name", String("utf-8")), ("partitions", Array(Int32)))),
        ("timeout_ms", Int32),
    )

    def prepare(self, _versions):
        return self


class KafkaCluster(ExitStack):
    """`url` leads through the relays. `address` goes past them, to where the nodes replicate."""

    def __init__(self, folder, properties=None):
        super().__init__()
        first = free_ports(9)
        self.nodes, self.relays, self._direct_ports = {}, {}, {}
        for number in NODES:
            relay = self.enter_context(Relay(first + number - 1, framing=kafka_frames))
            inner = f"INNER://127.0.0.1:{first + 5 + number}"
            own = {
                "listeners": inner,
                "listener.security.protocol.map": "INNER:PLAINTEXT",
                "inter.broker.listener.name": "INNER",
                "advertised.listeners": f"PLAINTEXT://127.0.0.1:{relay.port},{inner}",
                "auto.leader.rebalance.enable": "false",
            }
            node = KafkaNode(
                Path(folder) / f"kafka-{number}",
                own | (properties or {}),
                port=first,
                options=["--nodes=3", f"--only={number}"],
            )
            self.push(node)
            self.nodes[number], self.relays[number] = node, relay
            self._direct_ports[number] = first + 5 + number
        self.url = "kafka://" + ",".join(f"127.0.0.1:{r.port}" for r in self.relays.values())
        self.address = ",".join(f"127.0.0.1:{port}" for port in self._direct_ports.values())

    def start(self, *numbers):
        for number in numbers or NODES:
            self.nodes[number].start(wait=False)
        for number in numbers or NODES:
            self.nodes[number].wait_until_started()
        return self

    def partitions(self, topic=None, node=None):
        """(topic, partition): (leader, replicas, those in sync), in one node's opinion."""
        address = f"127.0.0.1:{self._direct_ports[node]}" if node else self.address
        command = [program("kcat"), "-L", "-J", "-b", address, *(["-t", topic] if topic else [])]
        listing = subprocess.run(command, capture_output=True, check=True).stdout
        return {
            (each["topic"], p["partition"]): (
                p["leader"],
                [replica["id"] for replica in p["replicas"]],
                [replica["id"] for replica in p["isrs"]],
            )
            for each in json.loads(listing)["topics"]
            for p in each["partitions"]
        }

    def wait_until_in_sync(self):
        def in_sync():
            with suppress(subprocess.CalledProcessError):
                return all(
                    len(synced) == len(all_) for _, all_, synced in self.partitions().values()
                )

        wait_until(in_sync, 180)

    def move_leaders(self, logs, to):
        """Asks that node `to` lead these partitions, which it does if it is in sync."""
        order = [to, *(number for number in NODES if number != to)]
        topics = {topic: [p for t, p in logs if t == topic] for topic, _ in logs}
        wishes = [(topic, [(p, order, *_TAGS) for p in ps], *_TAGS) for topic, ps in topics.items()]

        async def move():
            port = self._direct_ports[to]
            connection = await create_conn("127.0.0.1", port, request_timeout_ms=30_000)
            try:
                await connection.send(AlterPartitionReassignmentsRequest(20_000, wishes, *_TAGS))
                await connection.send(_ElectPreferredLeaders(list(topics.items()), 20_000))
            finally:
                connection.close()

        asyncio.run(move())

    def lead(self, logs, by):
        """Returns once every node agrees."""

        def moved():
            self.move_leaders(logs, by)
            views = [self.partitions(node=number) for number in NODES]
            return all(view.get(log, [None])[0] == by for view in views for log in logs)

        wait_until(moved)
