"""What the page asks of the journal. A process of its own reads it, so that no bid waits."""

import asyncio
import pickle
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any, TypeVar, cast

from streamauction.auction.events import Closed
from streamauction.auction.state import CampaignState
from streamauction.books.explanation import no_bid_by, stories_of
from streamauction.books.reading import opening_of
from streamauction.brokers.registry import broker_for
from streamauction.brokers.settings import BrokerSettings
from streamauction.errors import StreamAuctionError
from streamauction.journal.store import Journal
from streamauction.monitoring.page_views import PageView
from streamauction.offload import in_background
from streamauction.printable import shown_name

BIDS_A_PAGE = 20
_AT_ONCE = 2
_WAITING_MAX = 8
_PATIENCE_S = 570

Answer = TypeVar("Answer")


def bids_of_user(journal: Journal, campaign: str, user: str, skip: int) -> dict[str, Any]:
    opening_of(journal, campaign)
    lives = journal.latest_bids(campaign, user, skip, BIDS_A_PAGE + 1)
    if not lives and not skip:
        raise no_bid_by(user, campaign)
    stories = stories_of(journal, lives[:BIDS_A_PAGE])
    for story in stories:
        story |= {name: story[name] and shown_name(story[name]) for name in ("offer", "gateway")}
    return {"user": shown_name(user), "bids": stories, "more": len(lives) > BIDS_A_PAGE}


def view_at_close(journal: Journal, campaign: str) -> PageView:
    state = CampaignState.restore(opening_of(journal, campaign))
    if state.live is None or (closed := journal.milestone(campaign, Closed)) is None:
        raise StreamAuctionError("the journal does not show the campaign's close yet")
    view = PageView(state.live)
    for event in journal.events(campaign, after=state.number):
        view.fill_history(state, event.time_ms, closed.time_ms)
        state.replay(event)
        view.note(event)
        if state.live is None:
            break
    return view


class JournalReader:
    def __init__(self, settings: BrokerSettings, data: Path) -> None:
        self._source = settings, data
        self._turns = asyncio.Semaphore(_AT_ONCE)
        self._waiting = 0

    async def ask(self, question: Callable[..., Answer], campaign: str, *more: object) -> Answer:
        """`question` is given the journal, the campaign and the rest."""
        if self._waiting >= _WAITING_MAX:
            raise StreamAuctionError("Others are being looked up. Try again in a moment.")
        self._waiting += 1
        try:
            async with asyncio.timeout(_PATIENCE_S), self._turns:
                answer = await _in_process(pickle.dumps((*self._source, question, campaign, more)))
        except TimeoutError:
            raise StreamAuctionError("The journal takes too long to read; use `explain`.") from None
        finally:
            self._waiting -= 1
        if isinstance(answer, StreamAuctionError):
            raise answer
        return cast(Answer, answer)


async def _in_process(request: bytes) -> object:
    # With our path, it finds the very package that we run.
    start = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import answer; answer()"
    command = [sys.executable, "-c", start, *sys.path]
    # asyncio's own way holds up the loop until the new process has begun to run.
    process = await in_background(lambda: Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE))
    try:
        answer, complaint = await in_background(lambda: process.communicate(request))
    finally:
        process.kill()
    if process.returncode:
        cause = complaint.decode(errors="replace").strip().rpartition("\n")[2]
        raise StreamAuctionError(f"The journal could not be read: {cause or process.returncode}")
    return pickle.loads(answer)


def answer() -> None:
    """The reading process. Libraries may print, so the answer gets standard output to itself."""
    out, sys.stdout = sys.stdout.buffer, sys.stderr
    settings, data, question, campaign, more = pickle.load(sys.stdin.buffer)
    try:
        with closing(asyncio.run(broker_for(settings).read_journal(data, campaign))) as journal:
            found = question(journal, campaign, *more)
    except StreamAuctionError as error:
        found = StreamAuctionError(str(error))
    pickle.dump(found, out)
    out.flush()
