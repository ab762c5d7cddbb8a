"""Our names in the cluster, and which partition a campaign belongs to."""

from functools import lru_cache

from aiokafka import TopicPartition
from aiokafka.partitioner import murmur2

from streamauction.messages.streams import MQTT_ONLY, Stream


class Topics:
    def __init__(self, prefix: str) -> None:
        self.prefix = prefix
        base = prefix.replace("/", ".")
        self.of = {stream: f"{base}.{stream}" for stream in Stream if stream not in MQTT_ONLY}
        self.arrivals = self.of[Stream.ARRIVALS]
        self.control = self.of[Stream.CONTROL]
        self.journal = f"{base}.journal"
        self.state = f"{base}.state"
        self.group = f"{base}.auctioneer"

    def transactional_id(self, partition: int) -> str:
        return f"{self.group}-{partition}"

    def journal_log(self, partition: int) -> TopicPartition:
        return TopicPartition(self.journal, partition)

    def state_log(self, partition: int) -> TopicPartition:
        return TopicPartition(self.state, partition)


@lru_cache(maxsize=1 << 14)
def partition_of(campaign: str, partitions: int) -> int:
    """Where Java's default partitioner puts a record that has the campaign as its key."""
    return int(murmur2(campaign.encode()) & 0x7FFFFFFF) % partitions
