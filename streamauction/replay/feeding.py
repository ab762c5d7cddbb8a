"""Feeds a trace to a live auctioneer, as a gateway would."""

import asyncio
import math
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from itertools import islice

from streamauction.client.sender import WINDOW, RetryingSender
from streamauction.client.unanswered import Request
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.messages.arrival import Arrival
from streamauction.messages.moments import to_ms
from streamauction.messages.steps import TraceLine
from streamauction.offload import in_background

Line = tuple[int, TraceLine | RefusedError]
OnOutcome = Callable[[int, bytes | RefusedError], None]


async def feed(
    sender: RetryingSender, lines: AsyncIterator[Line], on_outcome: OnOutcome
) -> list[tuple[int, Request]]:
    """Reports each line's outcome in the trace's order. Returns the sealed bids still held."""
    in_order: asyncio.Queue[tuple[int, Request | RefusedError] | None] = asyncio.Queue(4 * WINDOW)
    held: list[tuple[int, Request]] = []

    async def post() -> None:
        failure = None
        try:
            async for line, arrival in lines:
                await in_order.put((line, await _posted(sender, arrival)))
        except StreamAuctionError as error:
            failure = error  # What was sent before the trace broke off is still reported.
        await in_order.put(None)
        if failure:
            raise failure

    posting = asyncio.ensure_future(post())
    try:
        while item := await in_order.get():
            line, request = item
            if isinstance(request, RefusedError):
                on_outcome(line, request)
                continue
            await request.answered.wait()
            if request.outcome.done():
                await report(line, request, on_outcome)
            else:
                held.append((line, request))
        await posting
    finally:
        posting.cancel()
        await asyncio.gather(posting, return_exceptions=True)
    return held


async def report(line: int, request: Request, on_outcome: OnOutcome) -> None:
    outcome = await request.outcome
    if not isinstance(outcome, bytes | RefusedError):
        raise outcome
    on_outcome(line, outcome)


async def _posted(
    sender: RetryingSender, arrival: TraceLine | RefusedError
) -> Request | RefusedError:
    if not isinstance(arrival, Arrival | RefusedError):
        return RefusedError("malformed", f"a line of the type {arrival.type} cannot be sent")
    try:
        return await sender.post(arrival) if isinstance(arrival, Arrival) else arrival
    except RefusedError as refusal:
        return refusal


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
            if 0 < speed < math.inf and isinstance(arrival, Arrival) and arrival.time:
                time_ms = to_ms(arrival.time)
                origin = origin or (time_ms, loop.time())
                await asyncio.sleep(origin[1] + (time_ms - origin[0]) / 1000 / speed - loop.time())
            yield line, arrival
        if failure:
            raise failure
