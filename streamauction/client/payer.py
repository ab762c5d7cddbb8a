"""A payer: every decision once, in `seq` order within each campaign."""

import asyncio
from array import array
from collections import OrderedDict, deque
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack, suppress
from math import inf
from typing import Annotated, Self

from pydantic import Field, TypeAdapter, ValidationError

from streamauction.backoff import Backoff
from streamauction.brokers.interface import (
    BrokerAwayError,
    BrokerError,
    Channel,
    Ground,
    NotTakenError,
    Outbound,
)
from streamauction.brokers.settings import BrokerSettings
from streamauction.client.connecting import broker_at, checked_name, log
from streamauction.errors import StreamAuctionError
from streamauction.messages.control import Resend
from streamauction.messages.replies import Decision, Position, Summary
from streamauction.messages.streams import Stream

_ASK_AGAIN_S = 1.0
# No later decision reveals that the last one was lost, so the payer also asks now and then.
_POLL_S = 3.0
_GAP_PATIENCE_S = 30.0
_EARLY_MAX = 20_000
_DENIALS_MAX = 3
_LOOKS_AT_A_SHORT_JOURNAL = 3
_PAGE_DECISIONS, _PAGES_MAX = 256, 16_384

_Heard = Decision | Position | Summary
_read = TypeAdapter[_Heard](Annotated[_Heard, Field(discriminator="type")]).validate_json


class Payer:
    """Use it with `async with`, and read it with `async for`.

    `after` gives the last `seq` already handled in each campaign, best with that decision's `id`.
    Store it in the same transaction as the payment. Other campaigns are read from their start.

    A restored journal gives old numbers to new decisions, and then this raises. With `by_id`,
    for a caller that keeps every `id` that it has paid, it yields those too, and maybe old ones.
    """

    def __init__(
        self,
        broker: str | BrokerSettings,
        name: str,
        *,
        after: Mapping[str, int | tuple[int, str]] | None = None,
        by_id: bool = False,
    ) -> None:
        self.summaries: dict[str, Summary] = {}
        """The closed campaigns heard of so far."""
        self._broker = broker_at(broker)
        self._name = checked_name(name)
        self._stack = AsyncExitStack()
        self._channel: Channel | None = None
        self._by_id = by_id
        places = {
            c: at if isinstance(at, Sequence) else (at, "") for c, at in (after or {}).items()
        }
        self._in_order_to = {name: seq for name, (seq, _) in places.items()}
        self._last_ids = {name: last for name, (seq, last) in places.items() if seq and last}
        self._ready: deque[Decision] = deque()
        self._early: dict[tuple[str, int], Decision] = {}
        self._behind: dict[str, int] = {}
        """The highest seq known, for each campaign that has a gap."""
        self._asked: dict[str, float] = {}
        self._stuck_since: dict[str, float] = {}
        self._poll_at = 0.0
        self._asking: asyncio.Task[BrokerError | None] | None = None
        self._backoff = Backoff(0.25, 10.0)
        self._denials = 0
        self._memory = _Memory()
        self._restored: StreamAuctionError | None = None
        self._to_hear_again: set[str] = set()
        """On MQTT, the campaigns whose next decision is the last that was handled."""
        self._lacking: dict[str, tuple[int, int, float]] = {}
        """On MQTT, a seq that the journal seems to lack, how often it did, and when last."""
        self._unmet = set(self._in_order_to)
        """On Kafka, the campaigns that have yet to be read as far as `after`."""
        self._short_of_after: set[str] = set()
        """Those of them of which earlier decisions were read."""
        self._reread: set[str] = set()
        """On Kafka, the campaigns whose `after` counted in another journal."""
        self._must_reread = False

    async def __aenter__(self) -> Self:
        await self._open()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._channel = None
        asking, self._asking = self._asking, None
        if asking:
            asking.cancel()
        await self._stack.aclose()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Decision:
        while self._channel and not self._ready:
            if self._restored:
                raise self._restored
            if self._must_reread:
                await self._stack.aclose()
                await self._open()
            await self._listen(self._channel)
        if self._channel is None:
            raise StreamAuctionError("use the payer inside `async with`")
        return self._ready.popleft()

    async def _open(self) -> None:
        listen: dict[Stream, str | None] = {Stream.DECISIONS: None, Stream.SUMMARIES: None}
        if not self._broker.keeps_decisions:
            listen[Stream.RESENT] = self._name
            self._check_last_again()
        opening = self._broker.channel(listen, from_start=True)
        self._channel = await self._stack.enter_async_context(opening)
        self._must_reread = False

    async def _listen(self, channel: Channel) -> None:
        now = asyncio.get_running_loop().time()
        if self._broker.keeps_decisions:
            self._refuse_lasting_gaps(now)
        elif self._asking is None or self._asking.done():
            asked, self._asking = self._asking, None
            if asked and (refusal := asked.result()):
                raise refusal
            if requests := self._requests_due(now):
                # Not awaited, as the broker's confirmation may stand behind unread decisions.
                self._asking = asyncio.ensure_future(self._ask(channel, requests))
        with suppress(TimeoutError):
            async with asyncio.timeout(_ASK_AGAIN_S / 2):
                messages = await channel.receive()
            if not messages and not self._broker.keeps_decisions:
                self._poll_at = 0.0
                self._check_last_again()
            for message in messages:
                if not self._restored:
                    with suppress(ValidationError):
                        self._hear(_read(message.payload))
            if self._short_of_after and channel.has_given_all:
                for campaign in sorted(self._short_of_after):
                    self._note_restore(campaign, "is not in the topic, though earlier ones are")

    async def _ask(self, channel: Channel, requests: list[bytes]) -> BrokerError | None:
        """Returns a refusal that lasts: a payer that may not ask would stall at its first gap."""
        try:
            with suppress(BrokerAwayError):
                await channel.send([Outbound(Stream.RESEND, self._name, None, r) for r in requests])
        except NotTakenError as error:
            self._denials += any(r.ground is not Ground.BUSY for r in error.refusals.values())
            if self._denials >= _DENIALS_MAX:
                return error
            await self._backoff.wait()
            self._poll_at = 0.0
        except BrokerError as error:
            return error
        else:
            self._denials = 0
            self._backoff.reset()
        return None

    def _hear(self, heard: _Heard) -> None:
        if isinstance(heard, Summary):
            self.summaries[heard.campaign] = heard
        elif isinstance(heard, Position):
            for campaign, last_seq in heard.last_seq.items():
                self._asked.pop(campaign, None)
                self._note(campaign, last_seq)
                self._check_length(campaign, last_seq)
        else:
            self._take(heard)

    def _take(self, decision: Decision) -> None:
        campaign = decision.campaign
        seq = self._in_order_to.get(campaign, 0) + 1
        if decision.seq < seq:
            self._take_passed(decision)
            return
        if decision.seq > seq and len(self._early) < _EARLY_MAX:
            self._early[campaign, decision.seq] = decision
        self._note(campaign, decision.seq)
        following = decision if decision.seq == seq else None
        while following and self._take_next(following):
            following = self._early.pop((campaign, following.seq + 1), None)
        self._note(campaign, 0)

    def _take_next(self, decision: Decision) -> bool:
        campaign = decision.campaign
        self._in_order_to[campaign] = decision.seq
        self._stuck_since.pop(campaign, None)
        self._meet(campaign)
        is_changed = self._memory.note(decision)
        if campaign not in self._to_hear_again:
            self._ready.append(decision)
        elif is_changed or decision.id != self._last_ids[campaign]:
            self._note_restore(campaign, "has changed")
            return False
        self._to_hear_again.discard(campaign)
        self._last_ids[campaign] = decision.id
        return True

    def _take_passed(self, decision: Decision) -> None:
        """Nearly always a repeat, or one that was handled before this start."""
        campaign, seq, memory = decision.campaign, decision.seq, self._memory
        is_unknown = campaign in self._reread and not memory.knows(decision)
        is_changed = memory.note(decision)
        if not self._broker.keeps_decisions:
            if is_changed:
                self._note_restore(campaign, "has changed", seq)
        elif self._by_id and (is_changed or is_unknown):
            self._ready.append(decision)
        elif campaign not in self._unmet:
            if is_changed:
                self._note_restore(campaign, "has changed", seq)
        elif seq < self._in_order_to[campaign]:
            # A change here is no news: the caller was further on, after it, when it stopped.
            self._short_of_after.add(campaign)
        elif decision.id != self._last_ids.get(campaign, decision.id):
            self._note_restore(campaign, "has changed")
        else:
            self._meet(campaign)

    def _meet(self, campaign: str) -> None:
        self._unmet.discard(campaign)
        self._short_of_after.discard(campaign)

    def _check_last_again(self) -> None:
        """On MQTT a restore shows only in what is heard, so each absence ends with a look back."""
        for campaign in self._last_ids.keys() - self._to_hear_again:
            self._to_hear_again.add(campaign)
            self._in_order_to[campaign] -= 1

    def _check_length(self, campaign: str, last_seq: int) -> None:
        """A position can be overtaken by decisions, so one that is too low must stay so."""
        now = asyncio.get_running_loop().time()
        handled = self._in_order_to.get(campaign, 0) + (campaign in self._to_hear_again)
        seq, looks, looked_at = self._lacking.pop(campaign, (handled, 0, -inf))
        if last_seq < seq:
            if now >= looked_at + _ASK_AGAIN_S:
                looks, looked_at = looks + 1, now
            self._lacking[campaign] = seq, looks, looked_at
            self._poll_at = min(self._poll_at, looked_at + _ASK_AGAIN_S)
            if looks >= _LOOKS_AT_A_SHORT_JOURNAL:
                self._note_restore(campaign, f"is not in the journal, which has {last_seq}", seq)

    def _note_restore(self, campaign: str, what: str, seq: int | None = None) -> None:
        self._meet(campaign)
        news = f"decision {seq or self._in_order_to[campaign]} of {campaign!r} {what}"
        if not self._by_id:
            self._restored = StreamAuctionError(
                f"{news}: the journal was restored or replaced, so going on by `seq` could miss a "
                "payment or repeat one. Compare your books with `streamauction ledger`, then go "
                "on with `by_id=True`, and pay each `id` once"
            )
            return
        log.warning("The journal was restored or replaced: %s. Reading it again.", news)
        self._memory.forget(campaign)
        if self._broker.keeps_decisions:
            self._reread.add(campaign)
            self._must_reread = True
        else:
            for table in (self._in_order_to, self._last_ids, self._lacking, self._behind):
                table.pop(campaign, None)
            self._to_hear_again.discard(campaign)
            self._early = {key: each for key, each in self._early.items() if key[0] != campaign}
            self._poll_at = 0.0

    def _note(self, campaign: str, seq: int) -> None:
        highest = max(seq, self._behind.get(campaign, 0))
        if highest > self._in_order_to.get(campaign, 0):
            self._behind[campaign] = highest
        else:
            self._behind.pop(campaign, None)

    def _requests_due(self, now: float) -> list[bytes]:
        requests = []
        if now >= self._poll_at:
            self._poll_at = now + _POLL_S
            requests.append(Resend().encode())
        self._asked = {name: at for name, at in self._asked.items() if now - at < _ASK_AGAIN_S}
        # One at a time: a page is 1,000 decisions, which is all that Mosquitto queues by default.
        if self._behind and not self._asked:
            campaign = next(iter(self._behind))
            self._behind[campaign] = self._behind.pop(campaign)  # To the back, for fairness.
            self._asked[campaign] = now
            from_seq = self._in_order_to.get(campaign, 0) + 1
            requests.append(Resend(campaign=campaign, from_seq=from_seq).encode())
        return requests

    def _refuse_lasting_gaps(self, now: float) -> None:
        for campaign in self._behind:
            if now - self._stuck_since.setdefault(campaign, now) > _GAP_PATIENCE_S:
                raise StreamAuctionError(
                    f"decision {self._in_order_to.get(campaign, 0) + 1} of {campaign!r} is no "
                    "longer in the topic; take it from `streamauction ledger`, then pass `after`"
                )


class _Memory:
    """What each of the latest decisions said, in 4 bytes, so that a change is noticed."""

    def __init__(self) -> None:
        self._pages: OrderedDict[tuple[str, int], array[int]] = OrderedDict()

    def knows(self, decision: Decision) -> bool:
        number, place = divmod(decision.seq, _PAGE_DECISIONS)
        page = self._pages.get((decision.campaign, number))
        return bool(page and page[place])

    def note(self, decision: Decision) -> bool:
        """Returns whether another had its `seq`."""
        number, place = divmod(decision.seq, _PAGE_DECISIONS)
        if (page := self._pages.get((decision.campaign, number))) is None:
            page = self._pages[decision.campaign, number] = array("I", [0]) * _PAGE_DECISIONS
            if len(self._pages) > _PAGES_MAX:
                self._pages.popitem(last=False)
        before, page[place] = page[place], hash((decision.id, decision.payment)) % 0xFFFFFFFF + 1
        return before not in (0, page[place])

    def forget(self, campaign: str) -> None:
        for key in [key for key in self._pages if key[0] == campaign]:
            del self._pages[key]
