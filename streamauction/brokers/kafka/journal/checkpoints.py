"""Stores snapshots and indexes in the journal, so that a takeover reads only what came after.

A checkpoint covers every campaign that has changed since the one before. An idle campaign's
stays where it is, and is fetched from there.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from zlib import crc32

from streamauction.auction.events import DecisionEvent, Event
from streamauction.brokers.kafka.client.writer import Draft, Writer
from streamauction.brokers.kafka.journal.bid_index import Indexes
from streamauction.brokers.kafka.journal.catalogue import Catalogue
from streamauction.brokers.kafka.journal.stored import BLANK_KEY, Blob, StoredRun, cut
from streamauction.brokers.kafka.ownership import Share
from streamauction.journal.codec import encode_event

TAIL_BYTES = 1 << 20
# Large states are stored less often, so that snapshots stay a small share of the journal.
_TAIL_PER_SNAPSHOT_BYTE = 4
DECISIONS_KEPT = 12
"""So that the page can show the latest at once after a takeover."""


class Checkpoints:
    def __init__(self, share: Share, catalogue: Catalogue, indexes: Indexes) -> None:
        self._share = share
        self._catalogue = catalogue
        self._indexes = indexes
        self.changed: set[str] = set()
        self._tail_bytes = 0
        self._snapshot_bytes: dict[str, int] = {}
        """Of the changed campaigns that are open, as they were last stored."""
        self._latest = defaultdict[str, deque[DecisionEvent]](lambda: deque(maxlen=DECISIONS_KEPT))

    @property
    def is_due(self) -> bool:
        unsaved = self._tail_bytes + sum(self._indexes.scanned.values())
        to_store = sum(self._snapshot_bytes.values())
        return unsaved > max(TAIL_BYTES, _TAIL_PER_SNAPSHOT_BYTE * to_store)

    def count(self, campaign: str, size: int) -> None:
        """Bytes of its events that lie after the last checkpoint."""
        self._tail_bytes += size
        self.changed.add(campaign)
        if (place := self._catalogue.places.get(campaign)) and place.snapshot:
            self._snapshot_bytes[campaign] = place.snapshot.size

    def note_latest(self, campaign: str, events: Sequence[Event]) -> None:
        if self._catalogue.places[campaign].closed:
            self._latest.pop(campaign, None)
            self._snapshot_bytes.pop(campaign, None)
        else:
            decisions = (event for event in reversed(events) if isinstance(event, DecisionEvent))
            self._latest[campaign].extend(reversed([*islice(decisions, DECISIONS_KEPT)]))

    async def write(self, writer: Writer, snapshots: Mapping[str, bytes | None], end: int) -> int:
        """After the batch's events, in their transaction. Returns where the journal now ends."""
        catalogue, loaded = self._catalogue, self._indexes.loaded
        names = sorted((self.changed | self._indexes.scanned.keys()) & loaded.keys())
        still_open = [name for name in names if not catalogue.places[name].closed]
        for name in names:
            loaded[name].sort()
        new_runs = [run for name in names for run in loaded[name].runs if run.blob is None]
        values = [run.encode() for run in new_runs]
        values += [self._with_latest(name, snapshots[name] or b"") for name in still_open]
        blobs, end = await self._write_blobs(writer, values, end)
        for run, blob in zip(new_runs, blobs, strict=False):
            run.blob = blob
        stored = dict(zip(still_open, blobs[len(new_runs) :], strict=True))
        for name in names:
            index = loaded[name]
            runs = [StoredRun(run.base, run.blob) for run in index.runs if run.blob]
            catalogue.note_stored(name, stored.get(name), runs, index.count, index.opening)
        catalogue.note_checkpoint(end)
        self.changed.clear()
        self._indexes.scanned.clear()
        self._snapshot_bytes.clear()
        self._tail_bytes = 0
        return end

    def _with_latest(self, campaign: str, snapshot: bytes) -> bytes:
        return b"\n".join([snapshot, *map(encode_event, self._latest.get(campaign, ()))])

    async def _write_blobs(
        self, writer: Writer, values: Iterable[bytes], end: int
    ) -> tuple[list[Blob], int]:
        topic, partition = log = self._share.topics.journal, self._share.partition
        drafts: list[Draft] = []
        blobs = []
        for value in values:
            blobs.append(Blob(partition, len(drafts), len(value), crc32(value)))
            drafts += cut(BLANK_KEY, value, self._share.limits.batch_bytes(topic))
        extent = (await writer.write({log: drafts})).get(log, range(end, end))
        return [blob._replace(offset=extent[blob.offset]) for blob in blobs], extent.stop
