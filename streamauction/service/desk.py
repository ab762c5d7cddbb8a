"""A shard's campaigns in memory, and the batch that their changes are gathered into."""

import asyncio
import heapq
from functools import partial

from streamauction.auction.entries import Entry
from streamauction.auction.machine import Machine
from streamauction.auction.phases import Phase
from streamauction.auction.standing import moment
from streamauction.brokers.interface import Batch, Inbound, Outbound, Shard
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Arrival
from streamauction.messages.replies import Announcement, Receipt
from streamauction.messages.streams import Stream
from streamauction.offload import in_background
from streamauction.service.glimpses import LATEST_DECISIONS, Glimpses

_ECHOES_PER_USER_MAX = 8
_LARGE_TERMS_BYTES = 100_000
_ENTRIES_AT_ONCE = 2000


class Desk:
    def __init__(self, shard: Shard, retention_ms: int) -> None:
        self.shard = shard
        self.machines: dict[str, Machine] = {}
        self.batch = Batch()
        self.glimpses = Glimpses()
        self._retention_ms = retention_ms
        self._deadlines: list[tuple[int, str]] = []
        self._uncommitted: dict[tuple[str, str], Entry] = {}
        self._returning: set[tuple[str, str]] = set()
        self._echoes: dict[tuple[str, str], list[str]] = {}
        """Gateways that repeated a held bid, and so also get its decision."""

    async def restore(self, campaign: str, now_ms: int) -> None:
        """It yields often, as keep-alives must go on however large the campaign is."""
        journal = self.shard.journal
        entries = journal.recovery(campaign)
        first = next(entries)
        resume = partial(Machine.resume, first, self.record)
        machine = (
            await in_background(resume) if len(first.body or b"") > _LARGE_TERMS_BYTES else resume()
        )
        for count, entry in enumerate(entries):
            machine.fold(entry)
            if not count % _ENTRIES_AT_ONCE:
                await asyncio.sleep(0)
        self._add(machine, now_ms)
        if machine.bidding:
            last_seq = machine.standing.last_seq
            first_seq = max(1, last_seq - LATEST_DECISIONS + 1)
            self.glimpses.note(journal.decisions(campaign, first_seq, LATEST_DECISIONS, last_seq))

    def open(self, prepared: Machine, terms: bytes, now_ms: int) -> Machine:
        """Opening again with the same terms does nothing."""
        name = prepared.standing.campaign
        existing = self.machines.get(name)
        if existing is None:
            prepared.open(terms, now_ms)
            self.batch.owed.append(announcement_of(prepared))
            self._add(prepared, now_ms)
        elif existing.standing.terms_fingerprint != prepared.standing.terms_fingerprint:
            raise RefusedError(
                "terms_differ",
                f"the campaign {name!r} was opened with other terms; new terms need a new name",
                name,
            )
        return self.machines[name]

    def machine_of(self, campaign: str, user: str | None = None) -> Machine:
        machine = self.machines.get(campaign)
        if machine is None:
            raise RefusedError("unknown_campaign", "no campaign has this name", campaign, user)
        return machine

    def check_retention(self, machine: Machine, arrival: Arrival, now_ms: int) -> None:
        closed_ms = machine.standing.closed_ms
        if closed_ms is not None and now_ms > closed_ms + self._retention_ms:
            cause = "the campaign closed too long ago to answer"
            raise RefusedError("expired", cause, arrival.campaign, arrival.user)

    def expect(self, arrivals: list[Arrival]) -> None:
        """Find out, all at once, which of the next users bid in an earlier batch."""
        keys = [(arrival.campaign, arrival.user) for arrival in arrivals]
        self._returning = self.shard.journal.bidders_among(keys)

    def submit(self, machine: Machine, arrival: Arrival, inbound: Inbound, now_ms: int) -> None:
        key = campaign, user = arrival.campaign, arrival.user
        earlier = self._uncommitted.get(key)
        # A closed campaign's entries may have been loaded since `expect` looked.
        if earlier is None and (key in self._returning or machine.bidding is None):
            earlier = self.shard.journal.bid_of(campaign, user)
        machine.submit(arrival, inbound.sender, now_ms, earlier and earlier.fingerprint)
        if earlier is None:
            return
        if earlier.body is not None:
            repeat = Outbound(Stream.DECISIONS, inbound.sender, campaign, earlier.body)
            self.batch.answers.append(repeat)
            return
        sealed = earlier.phase == Phase.COLLECTING
        if sealed:
            self._give_receipt(earlier, inbound.sender)
        if not sealed or inbound.sender != earlier.gateway:
            echoes = self._echoes.setdefault(key, [])
            if len(echoes) < _ECHOES_PER_USER_MAX:
                echoes.append(inbound.sender)

    @property
    def next_deadline_ms(self) -> int | None:
        return self._deadlines[0][0] if self._deadlines else None

    def pass_time(self, now_ms: int) -> None:
        while self._deadlines and self._deadlines[0][0] <= now_ms:
            self._watch_clock(self.machines[heapq.heappop(self._deadlines)[1]], now_ms)

    def record(self, entry: Entry) -> None:
        """Add a machine's entry to the batch, with the messages that it calls for."""
        batch, campaign = self.batch, entry.campaign
        batch.entries.append(entry)
        if entry.user is not None:
            key = campaign, entry.user
            self._uncommitted[key] = entry
            if entry.body is not None:
                batch.owed.append(Outbound(Stream.DECISIONS, entry.gateway, campaign, entry.body))
                for gateway in self._echoes.pop(key, ()) if self._echoes else ():
                    batch.answers.append(Outbound(Stream.DECISIONS, gateway, campaign, entry.body))
            elif entry.phase == Phase.COLLECTING:
                self._give_receipt(entry, entry.gateway)
        elif entry.kind == "closed":
            batch.owed.append(Outbound(Stream.SUMMARIES, "", campaign, entry.body or b""))
            batch.owed.append(announcement_of(self.machines[campaign]))

    def committed(self) -> None:
        self.glimpses.note(self.batch.entries)
        self._uncommitted.clear()
        self.batch = Batch()

    def _add(self, machine: Machine, now_ms: int) -> None:
        self.machines[machine.standing.campaign] = machine
        if machine.bidding:
            self.glimpses.follow(machine.standing.campaign, machine.bidding)
        self._watch_clock(machine, now_ms)

    def _watch_clock(self, machine: Machine, now_ms: int) -> None:
        machine.tick(now_ms)
        if (deadline_ms := machine.next_deadline_ms()) is not None:
            heapq.heappush(self._deadlines, (deadline_ms, machine.standing.campaign))

    def _give_receipt(self, held: Entry, gateway: str) -> None:
        receipt = Receipt(campaign=held.campaign, user=held.user or "").encode()
        self.batch.answers.append(Outbound(Stream.RECEIPTS, gateway, held.campaign, receipt))


def announcement_of(machine: Machine) -> Outbound:
    standing, bidding = machine.standing, machine.bidding
    announcement = Announcement(
        campaign=standing.campaign,
        open=bidding is not None,
        currency=standing.currency,
        decimals=standing.decimals,
        sealed=MECHANISMS[standing.mechanism].sealed,
        opens_at=moment(standing.opens_ms),
        closes_at=moment(standing.closes_ms),
        resolution=standing.resolution,
        tasks=bidding.market.task_names if bidding else [],
    )
    return Outbound(Stream.CAMPAIGNS, "", standing.campaign, announcement.encode())
