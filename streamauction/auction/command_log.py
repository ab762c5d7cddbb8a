"""The commands that a campaign has been given, so that one which comes again changes nothing.

No decision depends on it. The field names are stored, in events and in snapshots.
"""

from msgspec import Struct

COMMANDS_KEPT = 1000


class CommandRecord(Struct, frozen=True, omit_defaults=True):
    """What tells one command from another, and how it was answered."""

    body: str
    """A digest of the message."""
    name: str | None = None
    """A digest of its `request`."""
    name_expires_ms: int | None = None
    """Set for a name that its sender may well use again."""
    packet_id: int | None = None
    """On MQTT."""
    place: tuple[int, int, int] | None = None
    """On Kafka: its partition, its offset, and when it was sent."""
    refusal: tuple[str, str] | None = None
    """The error's code and message."""


class CommandLog(Struct, omit_defaults=True):
    latest: list[CommandRecord] = []
    """Oldest first."""
    read_to: dict[int, tuple[int, int]] = {}
    """By Kafka partition, the last offset and the latest time of sending. It forgets nothing."""

    def add(self, record: CommandRecord) -> None:
        self.latest.append(record)
        del self.latest[:-COMMANDS_KEPT]
        if record.place:
            partition, offset, sent_ms = record.place
            _, latest_ms = self.read_to.get(partition, (offset, sent_ms))
            self.read_to[partition] = offset, max(sent_ms, latest_ms)

    def has_passed(self, place: tuple[int, int, int]) -> bool:
        """The time tells a topic that was made again, whose offsets start anew."""
        partition, offset, sent_ms = place
        read_to = self.read_to.get(partition)
        return read_to is not None and offset <= read_to[0] and sent_ms <= read_to[1]
