"""Three Kafka nodes, with three replicas and two in sync, and two instances."""

import asyncio
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from random import Random

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError

from benchmarks.soak.evidence import Evidence, Json
from benchmarks.soak.scene import Fault, Scene
from tests.support.kafka_cluster import NODES, KafkaCluster, api_key
from tests.support.mosquitto import program
from tests.support.service import wait_until

# Produce, AddPartitionsToTxn, EndTxn and TxnOffsetCommit.
_WRITES = (0, 24, 26, 26, 28)
# A silent node is replaced after 3 s and not 9, so that more faults fit into a run.
QUICK_NODES = {"broker.session.timeout.ms": 3000}


class OnKafka(Scene):
    def __init__(self, folder: Path, cluster: KafkaCluster) -> None:
        super().__init__(folder, cluster.url, cluster.relays.values())
        self._cluster = cluster

    def open(self, campaigns: list[Json]) -> None:
        self._write_campaigns(campaigns)
        self.services = [self._new_service(name).start() for name in ("first", "second")]

    def collect(self, evidence: Evidence) -> None:
        evidence.decisions, evidence.summaries = self._read("decisions"), self._read("summaries")
        evidence.awards = [body for body in self._read("receipts") if b'"type":"award"' in body]

    def lose_journal(self) -> None:
        for service in self.services:
            service.stop(30)
        topics = [f"{self.settings.prefix}.{name}" for name in ("journal", "state")]

        async def delete() -> None:
            admin = AIOKafkaAdminClient(bootstrap_servers=self._cluster.address)
            await admin.start()
            try:
                await admin.delete_topics(topics)
            finally:
                await admin.close()

        asyncio.run(delete())
        for node in NODES:
            wait_until(
                lambda n=node: not any(t in topics for t, _ in self._cluster.partitions(node=n))
            )

    def faults(self) -> list[Fault]:
        return [
            *super().faults(),
            Fault(self.node_killed, "node", 2),
            Fault(self.node_frozen, "node", 1),
            Fault(self.leaders_moved, "leaders", 4),
            Fault(self.request_late, "network", 2),
        ]

    def node_killed(self, draw: Random) -> None:
        node = self._cluster.nodes[draw.choice(NODES)]
        node.kill()
        node.start()
        self._cluster.wait_until_in_sync()

    def node_frozen(self, draw: Random) -> None:
        with self._cluster.nodes[draw.choice(NODES)].frozen():
            time.sleep(draw.uniform(2, 8))
        self._cluster.wait_until_in_sync()

    def leaders_moved(self, draw: Random) -> None:
        """Those of the coordinators too. It tries until one has really moved."""
        while True:
            with suppress(KafkaError, OSError, subprocess.CalledProcessError):
                before = self._cluster.partitions()
                logs, to = draw.sample(sorted(before), len(before) // 2), draw.choice(NODES)
                self._cluster.move_leaders(logs, to)
                time.sleep(0.3)
                after = self._cluster.partitions()
                if any(before[log][0] != to == after.get(log, [None])[0] for log in logs):
                    return

    def request_late(self, draw: Random) -> None:
        """Its sender sees the connection drop, and the node gets it later."""
        key = draw.choice(_WRITES)
        traps = [r.hold(lambda frame: api_key(frame) == key, drop_client=True) for r in self.relays]
        time.sleep(draw.uniform(0.3, 2))
        for trap in traps:
            trap.release()

    def _read(self, stream: str) -> list[bytes]:
        command = [program("kcat"), "-C", "-e", "-q", "-b", self._cluster.address]
        command += ["-t", f"{self.settings.prefix}.{stream}", "-Xisolation.level=read_committed"]
        return subprocess.run(command, capture_output=True, check=True).stdout.splitlines()
