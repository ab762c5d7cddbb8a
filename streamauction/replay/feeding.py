"""Feeds a trace to a live auctioneer, as a gateway would."""

import asyncio
import math
from collections import defaultdict, deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from heapq import heappop, heappush
from itertools import islice

from pydantic_core import from_json

from streamauction.brokers.interface import BrokerError
from streamauction.client.sender import WINDOW, RetryingSender
from streamauction.client.unanswered import Request
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.arrival import Arrival, Delivery
from streamauction.messages.control import TraceLine
from streamauction.messages.moments import to_ms
from streamauction.offload import in_background

Line = tuple[int, TraceLine | RefusedError]
Sendable = tuple[int, Arrival | Delivery | RefusedError]
Outcome = bytes | RefusedError | BrokerError
OnOutcome = Callable[[int, Outcome], None]
"""Takes a line's number with its award, its decision, or a refusal of it alone."""


class Feed:
    """Sends lines in order. The sender holds a delivery back until its bid has an answer.

    Answers are reported in the trace's order. A decision that no line brings about, such as a
    lapse, takes its place among the others by its `seq`.
    """

    def __init__(self, sender: RetryingSender, on_outcome: OnOutcome) -> None:
        self._sender = sender
        self._on_outcome = on_outcome
        self._undecided: dict[Request, int] = {}
        """Sealed bids and open awards, each with its line."""
        self._decided_later = defaultdict[str, list[tuple[int, int, bytes]]](list)
        """By campaign, a heap of the `seq`, line and body of those that are not yet reported."""

    async def send(self, lines: AsyncIterator[Sendable]) -> None:
        in_order = asyncio.Queue[tuple[int, Request | RefusedError] | None](4 * WINDOW)

        async def post() -> None:
            failure = None
            try:
                async for line, message in lines:
                    await in_order.put((line, await self._posted(message)))
            except StreamAuctionError as error:
                failure = error  # What was sent before the trace broke off is still reported.
            await in_order.put(None)
            if failure:
                raise failure

        posting = asyncio.ensure_future(post())
        try:
            while item := await in_order.get():
                await self._report(*item)
            await posting
        finally:
            posting.cancel()
            await asyncio.gather(posting, return_exceptions=True)

    def undecided(self) -> list[Request]:
        return [request for request in self._undecided if not request.outcome.done()]

    async def see_out(self, requests: Sequence[Request]) -> None:
        """Wait for the decisions of these, and report all that have come."""
        for request in requests:
            await request.outcome
        for request in [request for request in self._undecided if request.outcome.done()]:
            self._note_decision(request)
        for campaign in self._decided_later:
            self._report_until(campaign, math.inf)
        for request in [request for request in self._undecided if request.outcome.done()]:
            self._on_outcome(self._undecided.pop(request), _outcome_of(request))

    async def _posted(self, message: Arrival | Delivery | RefusedError) -> Request | RefusedError:
        if isinstance(message, RefusedError):
            return message
        try:
            return await self._sender.post(message)
        except RefusedError as refusal:
            return refusal

    async def _report(self, line: int, request: Request | RefusedError) -> None:
        if isinstance(request, RefusedError):
            self._on_outcome(line, request)
            return
        await request.answered.wait()
        if request.award:
            self._on_outcome(line, request.award)
        if request.award or not request.outcome.done():
            self._undecided[request] = line
            request.outcome.add_done_callback(lambda _: self._note_decision(request))
            return
        outcome = _outcome_of(request)
        if isinstance(outcome, bytes) and (self._undecided or self._decided_later):
            await asyncio.sleep(0)  # For the callbacks of decisions that came just before it.
            self._report_until(request.subject.campaign, from_json(outcome)["seq"])
        self._on_outcome(line, outcome)

    def _note_decision(self, request: Request) -> None:
        body = None if request.outcome.cancelled() else request.outcome.result()
        if isinstance(body, bytes) and request in self._undecided:
            later = from_json(body)["seq"], self._undecided.pop(request), body
            heappush(self._decided_later[request.subject.campaign], later)

    def _report_until(self, campaign: str, seq: float) -> None:
        later = self._decided_later.get(campaign)
        while later and later[0][0] <= seq:
            self._on_outcome(*heappop(later)[1:])


def _outcome_of(request: Request) -> Outcome:
    outcome = request.outcome.result()
    if not isinstance(outcome, Outcome):
        raise outcome
    return outcome


async def paced(lines: Iterator[Line], speed: float, piped: bool) -> AsyncIterator[Line]:
    """Each line when its time comes. A pipe is read a line at a time, as it may be live."""
    loop = asyncio.get_running_loop()
    origin: tuple[int, float] | None = None
    chunk: deque[Line] = deque()
    while True:
        try:
            await in_background(lambda: chunk.extend(islice(lines, 1 if piped else 200)))
            failure = None
        except OSError as error:
            failure = StreamAuctionError(f"{error.filename or 'the trace'}: {error.strerror}")
        except StreamAuctionError as error:
            failure = error
        if not chunk and not failure:
            return
        while chunk:
            line, arrival = chunk.popleft()
            if 0 < speed < math.inf and not isinstance(arrival, RefusedError) and arrival.time:
                time_ms = to_ms(arrival.time)
                origin = origin or (time_ms, loop.time())
                await asyncio.sleep(origin[1] + (time_ms - origin[0]) / 1000 / speed - loop.time())
            yield line, arrival
        if failure:
            raise failure
