"""`replay --to`."""

import sys
import time
from collections.abc import AsyncIterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

from pydantic_core import from_json

from streamauction.brokers.interface import BrokerError
from streamauction.brokers.settings import BrokerSettings
from streamauction.cli.replay_runs import Report
from streamauction.client.connecting import broker_at, checked_name
from streamauction.client.sender import RetryingSender
from streamauction.concurrency import run
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.files.source import name_of
from streamauction.messages.arrival import Quote
from streamauction.messages.steps import Step
from streamauction.printable import shown_name
from streamauction.replay.feeding import Feed, Line, Outcome, Sendable, paced
from streamauction.replay.trace_reader import read_trace


def replay_live(
    trace: Path,
    campaign: str | None,
    settings: BrokerSettings,
    gateway: str | None,
    speed: float,
    timeout_s: float,
    wait: bool,
    report: Report,
) -> None:
    printed: set[tuple[str, str]] = set()
    winners = unsent = 0
    piped, name = not trace.is_file(), gateway_name(gateway, settings.username)

    def tell(line: int, outcome: Outcome) -> None:
        nonlocal winners, unsent
        if isinstance(outcome, BrokerError):
            unsent += 1
            report.say(f"{name_of(trace)}, line {line}: {outcome}")
            return
        if isinstance(outcome, RefusedError):
            report.refusal(line, outcome)
            return
        fields = from_json(outcome)
        if (identity := (fields["type"], fields["id"])) not in printed:
            printed.add(identity)
            winners += fields.get("accepted", 0)
            (report.award if fields["type"] == "award" else report.decision)(outcome)
            sys.stdout.buffer.flush()

    async def main() -> None:
        lines = paced(read_trace(trace, campaign), speed, piped)
        async with RetryingSender.open(broker_at(settings), name, timeout_s) as sender:
            feed = Feed(sender, tell)
            await feed.send(_sendable(lines, name, report))
            await _see_out(feed, timeout_s if wait else None, report)

    run(main())
    report.say(f"{report.tally()}, {winners:,} winners")
    if unsent:
        raise StreamAuctionError(f"the broker refused {unsent:,} lines")


def gateway_name(given: str | None, username: str | None) -> str:
    """Access rules let a user publish only under its own name."""
    if given is None and username:
        with suppress(StreamAuctionError):
            return checked_name(username)
    return checked_name("replay" if given is None else given)


async def _sendable(
    lines: AsyncIterator[Line], gateway: str, report: Report
) -> AsyncIterator[Sendable]:
    warned: set[str] = set()

    def warn_once(warning: str) -> None:
        if warning not in warned:
            warned.add(warning)
            report.say(f"Warning: {warning}")

    async for number, line in lines:
        if isinstance(line, Step):
            warn_once("the operator's steps in this trace are skipped, as no gateway sends them.")
        elif not isinstance(line, Quote):
            if not isinstance(line, RefusedError) and line.gateway not in (None, gateway):
                warn_once(f"every line is sent as {shown_name(gateway)}, whatever its gateway.")
            yield number, line


async def _see_out(feed: Feed, patience_s: float | None, report: Report) -> None:
    """A close is waited for however long it takes, but only an award that lapses soon."""
    undecided = feed.undecided()
    sealed = [request for request in undecided if request.award is None]
    if sealed:
        then = "Waiting for the close." if patience_s else "They are decided at the close."
        report.say(f"{len(sealed):,} sealed bids are stored. {then}")
    due = [
        request
        for request in undecided
        if request.award and patience_s and _seconds_left(request.award) <= patience_s
    ]
    if due:
        report.say(f"Waiting for {len(due):,} undelivered awards to lapse.")
    await feed.see_out([*sealed, *due] if patience_s else [])
    if still_open := sum(request.award is not None for request in feed.undecided()):
        report.say(f"{still_open:,} awards stay open. Each is decided when delivered or lapsed.")


def _seconds_left(award: bytes) -> float:
    return datetime.fromisoformat(from_json(award)["deliver_by"]).timestamp() - time.time()
