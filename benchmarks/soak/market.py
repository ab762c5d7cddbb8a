"""`python -m benchmarks.soak.market BROKER FOLDER` plays a market live, speeded up, with kills.

It fails unless `verify`, and an offline replay of the trace that the journal kept, agree with it.
"""

import json
import signal
import subprocess
import time
from collections import Counter
from itertools import islice
from pathlib import Path

import click

from benchmarks.stage import stage_on
from streamauction.messages.durations import read_duration
from streamauction.replay.trace_reader import read_trace
from tests.support.rig import Rig
from tests.support.service import COMMAND, cli, json_lines

_DURATIONS = ("refill", "deliver_within")
_MOMENTS = ("opens_at", "observe_until", "closes_at")


def play_market(rig: Rig, market: Path, speed: int, kills: int, lines: int | None) -> Counter[str]:
    """Counts the decisions by reason, and the kills that fell while the trace was being fed."""
    campaign, trace, live, recorded = (
        rig.folder / name for name in ("campaign.json", "trace.jsonl", "live.jsonl", "kept.jsonl")
    )
    terms = _compressed(json.loads((market / "campaign.json").read_text()), speed)
    campaign.write_text(json.dumps(terms))
    name = terms["campaign"]
    messages = [m for _, m in islice(read_trace(next(market.glob("arrivals.*")), name), lines)]
    trace.write_bytes(b"\n".join(message.encode() for message in messages))
    bids = sum(getattr(message, "type", None) != "delivery" for message in messages)

    rig.cli("campaign", "open", campaign)
    struck = _feed(rig, trace, live, speed, [bids * n // (kills + 1) for n in range(1, kills + 1)])
    rig.cli("campaign", "close", name)
    decisions = json_lines(live.read_text())
    assert len(decisions) == bids, f"{bids:,} bids got {len(decisions):,} decisions"

    rig.books("verify", name)
    rig.books("ledger", name, "--format", "trace", "--out", recorded)
    cli("replay", recorded, "--campaign", campaign, "--expect", live, "--strict")
    return Counter(decision["reason"] for decision in decisions) + Counter(kills=struck)


def _compressed(terms: dict, speed: int) -> dict:
    """The market's dates lie in the past, so they go."""
    lengths = {key: read_duration(terms[key]) / speed for key in _DURATIONS if key in terms}
    terms = {key: value for key, value in terms.items() if key not in _MOMENTS}
    return terms | {key: f"{length.total_seconds():.3f}s" for key, length in lengths.items()}


def _feed(rig: Rig, trace: Path, live: Path, speed: int, kill_after: list[int]) -> int:
    """The service is killed each time that so many decisions have reached the gateway."""
    command = [*COMMAND, "replay", trace, "--to", rig.url, *rig.options, "--speed", str(speed)]
    struck = 0
    with live.open("wb") as output, subprocess.Popen(command, stdout=output) as feeder:
        try:
            for count in kill_after:
                while feeder.poll() is None and live.read_bytes().count(b"\n") < count:
                    time.sleep(0.1)
                struck += feeder.poll() is None
                rig.service.kill()
                rig.service.start()
            assert feeder.wait() == 0
        finally:
            feeder.kill()
    return struck


@click.command()
@click.argument("broker", type=click.Choice(["mqtt", "kafka"]))
@click.argument("market", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--speed", type=click.IntRange(min=1), default=3600, help="3600 is an hour a second.")
@click.option("--kills", type=click.IntRange(min=0), default=10)
@click.option("--lines", type=click.IntRange(min=1), help="Play only the start of the trace.")
def main(broker: str, market: Path, speed: int, kills: int, lines: int | None) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # Or the broker would run on.
    with stage_on(broker) as stage, Rig(stage.folder / "rig", stage.url) as rig:
        counts = play_market(rig, market, speed, kills, lines)
    for what, count in counts.most_common():
        print(f"{count:>9,} {what.replace('_', ' ')}")
    print("verify and the offline replay agree with every decision that the gateway got")


if __name__ == "__main__":
    main()
