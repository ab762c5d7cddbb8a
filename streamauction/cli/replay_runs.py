"""The runs of `replay`, offline and live, and what they print. `--help` does not import this."""

import gc
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import suppress
from datetime import datetime
from pathlib import Path

import click
from pydantic_core import from_json, to_json

from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, Decided, DecisionEvent, Event, StepFinished
from streamauction.auction.offline import OfflineRun
from streamauction.brokers.interface import BrokerError
from streamauction.brokers.settings import BrokerSettings
from streamauction.cli.progress import Progress
from streamauction.cli.terminal import json_output
from streamauction.client.connecting import broker_at, checked_name
from streamauction.client.sender import RetryingSender
from streamauction.concurrency import run
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.files.source import name_of
from streamauction.messages.arrival import Delivery, Quote
from streamauction.messages.campaign import Campaign
from streamauction.messages.control import Step
from streamauction.messages.money import format_minor
from streamauction.messages.replies import ErrorReply
from streamauction.printable import printable, shown_name
from streamauction.replay.expectation import Expectation
from streamauction.replay.feeding import Feed, Line, Outcome, Sendable, paced
from streamauction.replay.trace_reader import read_trace, read_trace_quickly


class Report:
    def __init__(self, trace: Path, expect: Path | None, awards: bool = False) -> None:
        self.decided = 0
        self.refused = 0
        self._trace = trace
        self._expectation = Expectation(expect) if expect else None
        self._progress = Progress()
        self._write = json_output(sys.stdout.buffer)
        self._with_awards = awards
        self._warned: set[str] = set()
        self._sender_refused: str | None = None

    def lines(self, campaign: Campaign, gateway: str | None) -> Iterator[Line]:
        """For an offline run. As with `--to`, a `gateway` is the sender of every line."""
        lines = read_trace(self._trace, campaign.campaign)
        return lines if gateway is None else self._sent_as(checked_name(gateway), campaign, lines)

    def _sent_as(self, gateway: str, campaign: Campaign, lines: Iterator[Line]) -> Iterator[Line]:
        for number, line in lines:
            # A delivery that names no sender is from the right one, who may be `confirmed_by`.
            is_kept = isinstance(line, Delivery) and line.gateway in (None, campaign.confirmed_by)
            if isinstance(line, Step | RefusedError) or is_kept:
                yield number, line
            else:
                self.note_sender(line.gateway, gateway)
                yield number, line.model_copy(update={"gateway": gateway})

    def note_sender(self, named: str | None, gateway: str) -> None:
        if named not in (None, gateway):
            self.warn_once(f"every line is sent as {shown_name(gateway)}, whatever its gateway.")

    def check_sender(self) -> None:
        """Once no bid was taken. It is then a slip, and not a result, that senders were refused."""
        if self._sender_refused:
            raise StreamAuctionError(
                f"no bid was taken ({self._sender_refused}). Name their sender with --gateway"
            )

    def warn_once(self, warning: str) -> None:
        if warning not in self._warned:
            self._warned.add(warning)
            self.say(f"Warning: {warning}")

    def award(self, body: bytes) -> None:
        if self._with_awards:
            self._write(body + b"\n")

    def decision(self, body: bytes) -> None:
        self._write(body + b"\n")
        self.decided += 1
        if self._expectation:
            self._expectation.check(body)
        if not self.decided % 256:
            self._progress.count(self.decided, "decisions")

    def refusal(self, line: int, refusal: RefusedError) -> None:
        self.refused += 1
        if refusal.message.startswith(("gateways:", "own_users:")):
            self._sender_refused = refusal.message
        if sys.stderr.isatty():
            self.say(f"{name_of(self._trace)}, line {line}: {refusal.message} ({refusal.code})")
        else:
            reply = ErrorReply.of(refusal).model_dump()
            reply |= {"message": f"line {line}: {refusal.message}", "line": line}
            click.echo(to_json(reply), err=True)

    def say(self, text: str) -> None:
        sys.stdout.buffer.flush()
        self._progress.clear()
        click.echo(printable(text), err=True)

    def finish(self, strict: bool) -> None:
        if self._expectation:
            self._expectation.finish()
            self.say("Every decision is as expected.")
        if self.refused and strict:
            raise StreamAuctionError(f"{self.refused:,} lines were refused")

    def tally(self) -> str:
        return f"{self.decided:,} decisions" + f", {self.refused:,} refused" * bool(self.refused)


def replay_offline(
    trace: Path, campaign: Campaign, gateway: str | None, explain: bool, report: Report
) -> None:
    run = OfflineRun(campaign)
    body_of = _Explainer(run.state.settings.decimals).body_of if explain else _body_of
    timed = False

    def tell(events: list[Event]) -> None:
        for event in events:
            if isinstance(event, DecisionEvent):
                report.decision(body_of(event))
            elif isinstance(event, Awarded):
                report.award(body_of(event))
            elif isinstance(event, StepFinished) and (notice := event.built.get("notice")):
                report.say(f"Warning: {notice}")

    gc.set_threshold(100_000, 50, 1000)  # Observed bids pile up, and none is in a cycle.
    quickly = gateway is None and read_trace_quickly(trace, campaign.campaign)
    for line, arrival in quickly or report.lines(campaign, gateway):
        try:
            if isinstance(arrival, RefusedError):
                raise arrival
            tell(run.feed(arrival))
            timed = timed or arrival.time is not None
        except RefusedError as refusal:
            refusal.offer = run.state.settings.offer_of(refusal.offer)
            report.refusal(line, refusal)
    tell(run.close())
    if not report.decided:
        report.check_sender()
    if not timed and (campaign.observe_until or campaign.closes_at):
        report.say("Warning: no arrival has a time, so the campaign's deadlines never came.")
    status = run.state.status()
    lapsed = "" if status.lapsed is None else f"lapsed {status.lapsed:f} {status.currency}, "
    report.say(
        f"{status.campaign} ({status.mechanism}): {report.tally()}, {status.winners:,} winners, "
        f"{status.tasks_covered:,} of {status.tasks:,} tasks covered, "
        f"paid {status.spend:f} {status.currency}, {lapsed}"
        f"utility {status.utility:f} {status.currency}"
    )


def _body_of(event: DecisionEvent | Awarded) -> bytes:
    return event.body.encode()


class _Explainer:
    """The decision that ends an award gets the award's details."""

    def __init__(self, decimals: int) -> None:
        self._decimals = decimals
        self._awards: dict[BidKey, Awarded] = {}

    def body_of(self, event: DecisionEvent | Awarded) -> bytes:
        key = event.bid.key(event.campaign)
        if isinstance(event, Awarded):
            self._awards[key] = event
        judged = event if isinstance(event, Decided | Awarded) else self._awards.pop(key)
        price = None if judged.price is None else format_minor(judged.price, self._decimals)
        details = to_json({"phase": judged.phase, "price": price, "rule": judged.rule})
        return b"%b,%b" % (event.body.encode()[:-1], details[1:])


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
    async for number, line in lines:
        if isinstance(line, Step):
            report.warn_once(
                "the operator's steps in this trace are skipped, as no gateway sends them."
            )
        elif not isinstance(line, Quote):
            if not isinstance(line, RefusedError):
                report.note_sender(line.gateway, gateway)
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
