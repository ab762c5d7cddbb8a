"""What `replay` prints, and its offline run."""

import gc
import sys
from pathlib import Path

import click
from pydantic_core import to_json

from streamauction.auction.bids import BidKey
from streamauction.auction.events import Awarded, Decided, DecisionEvent, Event, StepFinished
from streamauction.auction.offline import OfflineRun
from streamauction.cli.progress import Progress
from streamauction.cli.terminal import json_output
from streamauction.errors import RefusedError, StreamAuctionError
from streamauction.files.source import name_of
from streamauction.messages.campaign import Campaign
from streamauction.messages.money import format_minor
from streamauction.messages.replies import ErrorReply
from streamauction.printable import printable
from streamauction.replay.expectation import Expectation
from streamauction.replay.trace_reader import read_trace


class Report:
    def __init__(self, trace: Path, expect: Path | None, awards: bool = False) -> None:
        self.decided = 0
        self.refused = 0
        self._trace = trace
        self._expectation = Expectation(expect) if expect else None
        self._progress = Progress()
        self._write = json_output(sys.stdout.buffer)
        self._with_awards = awards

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
    body_of = _Explainer(run.state.outline.decimals).body_of if explain else _body_of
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
    for line, arrival in read_trace(trace, campaign.campaign):
        try:
            if isinstance(arrival, RefusedError):
                raise arrival
            tell(run.feed(arrival))
            timed = timed or arrival.time is not None
        except RefusedError as refusal:
            if not run.state.outline.users_return:
                refusal.offer = None
            report.refusal(line, refusal)
    tell(run.close())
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
