"""Where in the journal each of a campaign's decisions lies, in 12 bytes a bid.

An entry is a hash of the bid's key, and an offset. Bids can share a hash, so an entry only says
where to look. Entries are kept in sorted runs, which never change but to merge.
"""

from binascii import b2a_base64
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from hashlib import blake2b
from typing import Self

import numpy as np
from numpy.typing import NDArray

from streamauction.auction.bids import BidKey
from streamauction.brokers.kafka.journal.stored import Blob, Position

_HASH, _OFFSET = np.dtype("<u8"), np.dtype("<u4")
_OFFSETS_IN_A_RUN = 1 << 32
_UNSORTED_MAX = 4096
# It bounds the pause and the memory of one merge, and the size of one checkpoint.
_RUN_ENTRIES_MAX = 1 << 20
_WORTH_NUMPY = 8


def hash_of(key: BidKey) -> int:
    """Part of the stored format."""
    name = f"{key.user}\0{key.offer or ''}".encode()
    return int.from_bytes(blake2b(name, digest_size=8).digest(), "little")


class Run:
    def __init__(
        self, base: Position, hashes: NDArray[np.uint64], offsets: NDArray[np.uint32]
    ) -> None:
        self.base = base
        self.hashes = hashes
        self.offsets = offsets
        self.blob: Blob | None = None
        """Where it is stored, once it is."""

    @classmethod
    def sorting(
        cls, base: Position, hashes: NDArray[np.uint64], offsets: NDArray[np.uint32]
    ) -> Self:
        order = hashes.argsort(kind="stable")
        return cls(base, hashes[order], offsets[order])

    @classmethod
    def from_bytes(cls, base: Position, raw: bytes | bytearray) -> Self:
        count = len(raw) // (_HASH.itemsize + _OFFSET.itemsize)
        hashes = np.frombuffer(raw, _HASH, count)
        return cls(base, hashes, np.frombuffer(raw, _OFFSET, count, hashes.nbytes))

    def __len__(self) -> int:
        return len(self.hashes)

    def encode(self) -> bytes:
        """As text, which is all that the journal holds, so that any tool can copy it."""
        hashes, offsets = np.asarray(self.hashes, _HASH), np.asarray(self.offsets, _OFFSET)
        return b2a_base64(b"".join([hashes.data, offsets.data]), newline=False)

    def positions_of(self, wanted: int) -> Iterator[Position]:
        hashes = self.hashes.data
        at = bisect_left(hashes, wanted)
        while at < len(hashes) and hashes[at] == wanted:
            yield Position(self.base.partition, self.base.offset + int(self.offsets[at]))
            at += 1


class BidIndex:
    def __init__(self) -> None:
        self.runs: list[Run] = []
        self.count = 0
        self.opening: Position | None = None
        """Of the campaign's `opened` event."""
        self._base = Position(0, 0)
        self._unsorted: dict[int, int] = {}

    def add(self, hashed: int, partition: int, offset: int) -> None:
        within = offset % _OFFSETS_IN_A_RUN
        if (
            self._base != (partition, offset - within)
            or hashed in self._unsorted
            or len(self._unsorted) >= _UNSORTED_MAX
        ):
            self.sort()
            self._base = Position(partition, offset - within)
        self._unsorted[hashed] = within
        self.count += 1

    def add_stored(self, run: Run, blob: Blob) -> None:
        run.blob = blob
        self.runs.append(run)
        self.count += len(run)

    def find(self, hashes: Sequence[int]) -> Iterator[tuple[int, Position]]:
        """Every position that has one of the hashes, with that one's place among them."""
        unsorted, (partition, base) = self._unsorted, self._base
        for place, hashed in enumerate(hashes):
            if hashed in unsorted:
                yield place, Position(partition, base + unsorted[hashed])
        many = np.array(hashes, _HASH) if self.runs and len(hashes) >= _WORTH_NUMPY else None
        for run in self.runs:
            places: Sequence[int] = range(len(hashes))
            if many is not None:
                nearest = run.hashes.take(run.hashes.searchsorted(many), mode="clip")
                places = np.flatnonzero(nearest == many).tolist()
            for place in places:
                for position in run.positions_of(hashes[place]):
                    yield place, position

    def sort(self) -> None:
        """Make a run of the latest entries, and merge it with those that are no larger."""
        if not self._unsorted:
            return
        hashes = [np.fromiter(self._unsorted, _HASH)]
        offsets = [np.fromiter(self._unsorted.values(), _OFFSET)]
        size, runs = len(self._unsorted), self.runs
        while runs and runs[-1].base == self._base:
            if len(runs[-1]) > min(size + size // 2, _RUN_ENTRIES_MAX - size):
                break
            size += len(runs[-1])
            hashes.append(runs[-1].hashes)
            offsets.append(runs.pop().offsets)
        merged = np.concatenate(hashes), np.concatenate(offsets)
        del hashes, offsets
        runs.append(Run.sorting(self._base, *merged))
        self._unsorted = {}
