"""One prefix on a Kafka node, seen through clients other than ours."""

import asyncio
import json
import random
import signal
import subprocess
import uuid
from contextlib import ExitStack, contextmanager

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewPartitions, NewTopic, RecordsToDelete
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType

from streamauction.brokers.kafka.topics import partition_of
from tests.support.mosquitto import program
from tests.support.service import Service, cli, json_lines, wait_until


def terms(name, task_count=40, **more):
    tasks = {f"t{number}": f"{1 + number % 7}.00" for number in range(task_count)}
    rule = more or {"mechanism": "half-marginal"}
    return {"campaign": name, "currency": "EUR", "tasks": tasks, **rule}


def bid(name, user, amount="0.10"):
    return {"campaign": name, "user": user, "bid": amount, "tasks": ["t1", "t2"]}


def bids(name, count, task_count=40, offered=3):
    draw = random.Random(name)
    return [
        bid(name, f"u{user}", f"{draw.uniform(0.1, 6):.2f}")
        | {"tasks": [f"t{task}" for task in draw.sample(range(task_count), offered)]}
        for user in range(count)
    ]


def name_on(partition, partitions, stem="c"):
    names = (f"{stem}{number}" for number in range(1000))
    return next(name for name in names if partition_of(name, partitions) == partition)


@contextmanager
def frozen(service):
    service.process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        service.process.send_signal(signal.SIGCONT)


class Site(ExitStack):
    def __init__(self, node, folder):
        super().__init__()
        self.node = node
        self.folder = folder
        self.prefix = f"t{uuid.uuid4().hex[:10]}"
        self.flags = ["--broker", node.url, "--prefix", self.prefix]

    def topic(self, stream):
        return f"{self.prefix}.{stream}"

    def service(self, *campaigns, flags=(), wait=True, **popen_options):
        """A new instance, on an empty disk."""
        files = [f"--campaign={self.file_of(campaign)}" for campaign in campaigns]
        folder = self.folder / uuid.uuid4().hex
        service = Service(folder, *self.flags, *files, *flags, **popen_options)
        return self.enter_context(service.start(wait))

    def file_of(self, *objects, suffix=".json"):
        path = self.folder / f"{uuid.uuid4().hex}{suffix}"
        path.write_text("\n".join(map(json.dumps, objects)))
        return path

    def offline(self, campaign, arrivals):
        trace = self.file_of(*arrivals, suffix=".jsonl")
        return json_lines(cli("replay", trace, "--campaign", self.file_of(campaign)).stdout)

    def produce(self, work, **options):
        async def run():
            async with AIOKafkaProducer(
                bootstrap_servers=self.node.address,
                enable_idempotence=True,
                max_batch_size=1 << 18,
                max_request_size=1 << 26,
                **options,
            ) as producer:
                return await work(producer)

        return asyncio.run(run())

    def send(self, messages, stream="arrivals", partition=None, **options):
        self.produce(
            lambda producer: self.send_with(producer, messages, stream, partition), **options
        )

    async def send_with(self, producer, messages, stream="arrivals", partition=None):
        """Keyed by campaign, unless a partition is named."""
        pending = [
            await producer.send(
                self.topic(stream),
                json.dumps(message).encode(),
                key=message["campaign"].encode() if partition is None else None,
                partition=partition,
                headers=[("gateway", b"north")],
            )
            for message in messages
        ]
        await asyncio.gather(*pending)

    def close_campaign(self, name):
        before = len(self.read("results"))
        self.send([{"action": "close", "campaign": name}], "control")
        assert self.wait_for("results", before + 1)[-1]["error"] is None

    def kcat(self, *arguments, given=None):
        command = [program("kcat"), "-b", self.node.address, *map(str, arguments)]
        return subprocess.run(
            command, input=given, capture_output=True, check=True, timeout=60
        ).stdout

    def consume(self, stream, *arguments):
        """What a read_committed consumer sees."""
        patience = ["-X", "isolation.level=read_committed", "-X", "fetch.wait.max.ms=10"]
        return self.kcat("-C", "-e", "-t", self.topic(stream), *patience, *arguments)

    def records(self, stream):
        return [json.loads(line) for line in self.consume(stream, "-J").splitlines()]

    def read(self, stream):
        return json_lines(self.consume(stream).decode())

    def wait_for(self, stream, count):
        return wait_until(lambda: len(seen := self.read(stream)) >= count and seen)

    def decisions(self, count):
        """By campaign and seq, once all input is handled. There are no more than `count`."""
        self.wait_for("decisions", count)
        wait_until(lambda: self.committed() == self.ends("arrivals"))
        seen = self.read("decisions")
        assert len(seen) == count
        return sorted(seen, key=lambda decision: (decision["campaign"], decision["seq"]))

    def administer(self, work):
        async def run():
            admin = AIOKafkaAdminClient(bootstrap_servers=self.node.address)
            await admin.start()
            try:
                return await work(admin)
            finally:
                await admin.close()

        return asyncio.run(run())

    def partition_count(self, stream):
        listing = json.loads(self.kcat("-L", "-J", "-t", self.topic(stream)))
        return len(listing["topics"][0]["partitions"])

    def ends(self, stream):
        topic = self.topic(stream)
        asked = [f"-t{topic}:{partition}:-1" for partition in range(self.partition_count(stream))]
        lines = sorted(self.kcat("-Q", *asked).splitlines())
        return [int(line.split()[-1]) for line in lines]

    def committed(self):
        group, topic = self.topic("auctioneer"), self.topic("arrivals")
        offsets = self.administer(lambda admin: admin.list_consumer_group_offsets(group))
        return [offsets[log].offset for log in sorted(offsets) if log.topic == topic]

    def member_count(self):
        group = self.topic("auctioneer")
        (answer,) = self.administer(lambda admin: admin.describe_consumer_groups([group]))
        return len(answer.groups[0][5])

    def create(self, stream, partitions, replicas=1, **settings):
        topic = NewTopic(self.topic(stream), partitions, replicas, topic_configs=_dotted(settings))
        self.administer(lambda admin: admin.create_topics([topic]))
        wait_until(lambda: self.partition_count(stream) == partitions)

    def configure(self, stream, **settings):
        resource = ConfigResource(ConfigResourceType.TOPIC, self.topic(stream), _dotted(settings))
        self.administer(lambda admin: admin.alter_configs([resource]))

    def delete(self, stream):
        self.administer(lambda admin: admin.delete_topics([self.topic(stream)]))
        wait_until(lambda: self.partition_count(stream) == 0)

    def grow_arrivals(self, partitions):
        change = {self.topic("arrivals"): NewPartitions(partitions)}
        self.administer(lambda admin: admin.create_partitions(change))
        wait_until(lambda: self.partition_count("arrivals") == partitions)

    def expire(self, stream, before=-1):
        """As retention would. By default, everything goes."""
        logs = (TopicPartition(self.topic(stream), p) for p in range(self.partition_count(stream)))
        cut = {log: RecordsToDelete(before) for log in logs}
        self.administer(lambda admin: admin.delete_records(cut))


def _dotted(settings):
    return {key.replace("_", "."): str(value) for key, value in settings.items()}
