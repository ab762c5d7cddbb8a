"""What `replay` prints, offline and live."""

import gc
import sys
from pathlib import Path

import click
from pydantic_core import from_json, to_json

from streamauction.auction.events import Awarded, Decided, DecisionEvent, Event, StepFinished
from streamauction.auction.offline import OfflineRun
from streamauction.brokers.settings import BrokerSettings
from streamauction.cli.progress import Progress
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.files.source import name_of
from streamauction.messages.campaign import Campaign
from streamauction.messages.money import format_minor
from streamauction.messages.replies import ErrorReply
from streamauction.printable import printable
from streamauction.replay.expectation import Expectation
from streamauction.replay.trace_reader import read_trace


class Report:
    def __init__(self, trace: Path, expect: Path | None) -> None:
        self.decided = 0
        self.refused = 0
        self._trace = trace
        self._expectation = Expectation(expect) if expect else None
        self._progress = Progress()
        self._write = sys.stdout.buffer.write

    def decision(self, body: bytes) -> None:
        self._write(body + b"\n")
        self.decided += 1
        if self._expectation:
            self._expectation.check(body)
        if not self.decided % 256:
            self._progress.count(self.decided, "decisions")

    def refusal(self, line: int, refusal: RefusedError) -> None:
        self.refused += 1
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


def replay_offline(trace: Path, campaign: Campaign, explain: bool, report: Report) -> None:
    run = OfflineRun(campaign)
    decimals = run.state.outline.decimals
    timed = False

    def tell(events: list[Event]) -> None:
        for event in events:
            if isinstance(event, Decided) and explain:
                report.decision(_explained(event, decimals))
            elif isinstance(event, DecisionEvent):
                report.decision(event.body.encode())
            elif isinstance(event, StepFinished) and (notice := event.built.get("notice")):
                report.say(f"Warning: {notice}")

    gc.set_threshold(100_000, 50, 1000)  # Observed bids pile up, and none is in a cycle.
    for line, arrival in read_trace(trace, campaign.campaign):
        try:
            if isinstance(arrival, RefusedError):
                raise arrival
            tell(run.feed(arrival))
            timed = timed or arrival.time is not None
        except RefusedError as refusal:
            report.refusal(line, refusal)
    tell(run.close())
    if not timed and (campaign.observe_until or campaign.closes_at):
        report.say("Warning: no arrival has a time, so the campaign's deadlines never came.")
    status = run.state.status()
    report.say(
        f"{status.campaign} ({status.mechanism}): {report.tally()}, {status.winners:,} winners, "
        f"{status.tasks_covered:,} of {status.tasks:,} tasks covered, "
        f"paid {status.spend:f} {status.currency}, utility {status.utility:f} {status.currency}"
    )


def _explained(event: Decided | Awarded, decimals: int) -> bytes:
    price = None if event.price is None else format_minor(event.price, decimals)
    details = to_json({"phase": event.phase, "price": price, "rule": event.rule})
    return b"%b,%b" % (event.body.encode()[:-1], details[1:])


def replay_live(
    trace: Path,
    campaign: str | None,
    settings: BrokerSettings,
    gateway: str,
    speed: float,
    timeout_s: float,
    wait: bool,
    report: Report,
) -> None:
    from streamauction.client.connecting import broker_at, checked_name
    from streamauction.client.sender import RetryingSender
    from streamauction.replay import feeding
    from streamauction.tasks import run

    printed: set[str] = set()
    winners, piped = 0, not trace.is_file()

    def tell(line: int, outcome: bytes | RefusedError) -> None:
        nonlocal winners
        if isinstance(outcome, RefusedError):
            report.refusal(line, outcome)
        elif (fields := from_json(outcome))["id"] not in printed:
            printed.add(fields["id"])
            winners += fields["accepted"]
            report.decision(outcome)
            sys.stdout.buffer.flush()

    async def main() -> None:
        lines = feeding.paced(read_trace(trace, campaign), speed, piped)
        async with RetryingSender.open(
            broker_at(settings), checked_name(gateway), timeout_s
        ) as sender:
            held = await feeding.feed(sender, lines, tell)
            if held:
                then = "Waiting for the close." if wait else "They are decided at the close."
                report.say(f"{len(held):,} sealed bids are stored. {then}")
            for line, request in held if wait else ():
                await feeding.report(line, request, tell)

    run(main())
    report.say(f"{report.tally()}, {winners:,} winners")
