"""Compares the decisions that payers can read on the broker with those in the journal."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from hashlib import blake2b
from pathlib import Path

from pydantic import BaseModel, ValidationError

from streamauction.brokers.interface import Broker, BrokerError
from streamauction.journal.store import Journal

Published = dict[int, bytes]
"""A digest of each `seq`'s decision."""

_SEVERAL = b""
_NAMED_MAX = 5


class _Numbered(BaseModel):
    campaign: str
    seq: int


@dataclass
class TopicComparison:
    differences: dict[str, str] = field(default_factory=dict)
    """By campaign."""
    notes: list[str] = field(default_factory=list)
    """What could not be compared."""


async def compare_published(
    broker: Broker, data: Path, journal: Journal, campaign: str | None
) -> TopicComparison:
    """`journal` must have been read first, so that all it holds has been published."""
    comparison = TopicComparison()
    if not broker.keeps_decisions:
        return comparison
    try:
        published = await _read(broker, campaign, comparison.notes)
    except BrokerError as error:
        return TopicComparison(notes=[f"the decisions topic was not compared: {error}"])
    for name in journal.campaigns() if campaign is None else [campaign]:
        _compare(name, journal, published[name], comparison)
    if later := [name for name in published if published[name]]:
        # Those left over may have been made while we read.
        with closing(await broker.read_journal(data, campaign)) as newer:
            for name in later:
                booked = dict(_booked(newer, name, min(published[name]) - 1))
                torn = [seq for seq, digest in published[name].items() if booked.get(seq) != digest]
                if torn:
                    difference = f"the decisions topic has {_named(torn)}, which the journal lacks"
                    comparison.differences.setdefault(name, difference)
    return comparison


async def _read(broker: Broker, campaign: str | None, notes: list[str]) -> dict[str, Published]:
    published: dict[str, Published] = defaultdict(dict)
    foreign = 0
    async for body in broker.read_decisions(campaign):
        try:
            decision = _Numbered.model_validate_json(body)
        except ValidationError:
            foreign += 1
            continue
        own, digest = published[decision.campaign], _digest(body)
        if campaign in (None, decision.campaign) and own.setdefault(decision.seq, digest) != digest:
            own[decision.seq] = _SEVERAL
    if foreign:
        notes.append(f"the decisions topic holds {foreign:,} records that are no decisions")
    return published


def _compare(
    name: str, journal: Journal, published: Published, comparison: TopicComparison
) -> None:
    """Takes from `published` each seq that the journal has."""
    oldest = min(published, default=float("inf"))
    wrong, before_oldest = defaultdict(list), 0
    for seq, booked in _booked(journal, name, 0):
        digest = published.pop(seq, None)
        if seq < oldest:
            before_oldest += 1
        elif digest is None:
            wrong["lacks {}"].append(seq)
        elif digest == _SEVERAL:
            wrong["has {} more than once, with different contents"].append(seq)
        elif digest != booked:
            wrong["has {} otherwise than the journal"].append(seq)
    if wrong:
        found = "; it ".join(words.format(_named(seqs)) for words, seqs in wrong.items())
        comparison.differences[name] = f"the decisions topic {found}"
    if before_oldest:
        comparison.notes.append(
            f"{name}: the decisions topic lacks the first {before_oldest:,}; "
            "this is a fault unless they have expired or the journal was restored"
        )


def _booked(journal: Journal, campaign: str, after_seq: int) -> Iterator[tuple[int, bytes]]:
    for decision in journal.decisions(campaign, max(after_seq, 0)):
        yield decision.seq, _digest(decision.body.encode())


def _digest(body: bytes) -> bytes:
    return blake2b(body, digest_size=12).digest()


def _named(seqs: list[int]) -> str:
    more = f" and {len(seqs) - _NAMED_MAX:,} more" if len(seqs) > _NAMED_MAX else ""
    return f"seq {', '.join(map(str, sorted(seqs)[:_NAMED_MAX]))}{more}"
