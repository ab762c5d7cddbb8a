"""`python -m benchmarks.lies [MARKET_FOLDER...]` measures what lies gain, and what stops them.

A market whose values refill is played in both editions. Any other shows what delivery saves.
"""

import heapq
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from random import Random

from msgspec import structs

from streamauction.analysis.gateway_lies import GATEWAY_LIES, LIAR, scene_of
from streamauction.analysis.play import Play, outcome_of
from streamauction.analysis.trace import Offer, Trace, trace_of
from streamauction.analysis.trials import Effect, LieTrials
from streamauction.cli.output import echo_table
from streamauction.errors import RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.moments import from_ms
from streamauction.replay.campaign_file import read_campaign
from streamauction.replay.generate import city, uniform
from streamauction.replay.trace_reader import read_trace

ONLINE = [name for name, mechanism in MECHANISMS.items() if not mechanism.sealed]
WAITS = ("5m", "10m", "30m", "1h", "2h")
_FAILING_SHARE = 0.2
_DRAWS = 10
_GENERATED = 5
_MINUTE_MS = 60_000
_LOOKS, _LOOK_EVERY_MINUTES = 6, 10
_MARGIN = 1.5
"""A user who waits takes the first quote that is this many times its cost."""


def _fail(_line: int, refusal: RefusedError) -> None:
    raise refusal


def read_market(folder: Path) -> Trace:
    campaign = read_campaign(folder / "campaign.json")
    lines = read_trace(next(folder.glob("arrivals.jsonl*")), campaign.campaign)
    return trace_of(campaign, lines, _fail)


def generated(kind: str, seed: int) -> Trace:
    """A uniform market has no times, so its users come a minute apart."""
    campaign, arrivals = city(seed=seed) if kind == "city" else uniform(seed=seed)
    timed = (
        arrival if arrival.time else arrival.model_copy(update={"time": from_ms(60_000 * number)})
        for number, arrival in enumerate(arrivals)
    )
    return trace_of(campaign, enumerate(timed), _fail)


def under(trace: Trace, mechanism: str) -> Trace:
    """`tariff` needs a close, which comes just after the last bid."""
    if MECHANISMS[mechanism].prices_tasks:
        return trace.under(mechanism=mechanism, closes_at=from_ms(trace.offers[-1].time_ms + 1))
    return trace.under(mechanism=mechanism)


def grab(trace: Trace, mechanism: str, wait: str | None) -> Effect:
    """Of one bid on every task that is never delivered."""
    remedy = {"deliver_within": wait} if wait else {}
    return LieTrials(under(trace, mechanism)).effect(GATEWAY_LIES["every_task"], dict(remedy))


def with_failures(
    traces: Sequence[Trace], mechanism: str, wait: timedelta, draws: int
) -> tuple[int, int]:
    """The real utility on a promise and on delivery, summed, where a fifth never deliver."""
    on_promise = on_delivery = 0
    for trace in traces:
        for seed in range(draws):
            draw = Random(seed).random
            moves = [
                offer._replace(senses=() if draw() < _FAILING_SHARE else offer.bid.tasks)
                for offer in trace.offers
            ]
            failing = replace(under(trace, mechanism), moves=[*moves])
            on_promise += outcome_of(failing).real_utility
            on_delivery += outcome_of(failing.under(deliver_within=wait)).real_utility
    return on_promise, on_delivery


def waiting(trace: Trace) -> Effect:
    """A tenth of the users may put a trip off by an hour, and watch the quotes meanwhile.

    A bid that loses leaves no trace under `tariff`, so it stands for a quote that is too low.
    """
    scene = scene_of(trace.all_delivering(), 0.1)

    def played(looks: int) -> tuple[int, int]:
        play, profit = Play(scene), 0
        due = [(offer.time_ms, turn, looks, offer) for turn, offer in enumerate(scene.offers)]
        while due:
            time_ms, turn, left, offer = heapq.heappop(due)
            bid, may_wait = offer.bid, left > 0 and offer.bid.gateway == LIAR
            if may_wait:
                asked = int(bid.amount * _MARGIN)
                bid = structs.replace(bid, offer=f"{bid.offer} {left}", amount=asked)
            play.play([Offer(bid, time_ms, offer.senses)])
            if win := play.wins.get(bid.key(scene.settings.campaign)):
                profit += (win.price - offer.bid.amount) * (bid.gateway == LIAR)
            elif may_wait:
                later_ms = time_ms + _LOOK_EVERY_MINUTES * _MINUTE_MS
                heapq.heappush(due, (later_ms, turn, left - 1, offer))
        return profit, play.state.totals.value - play.state.totals.spend

    (honest_profit, honest_utility), (profit, utility) = played(0), played(_LOOKS)
    return Effect(honest_profit, profit, honest_utility, utility, 0)


def _edition_rows(trace: Trace) -> Iterator[Sequence[str]]:
    """For the lie that needs a delivery, a campaign that has none is given two hours."""

    def lying(name: str, trace: Trace) -> Effect:
        return LieTrials(trace).effect(GATEWAY_LIES[name], {})

    yield ("its profit, your utility", "edition", "profit", "utility")
    for edition in (1, 2):
        market = trace.under(edition=edition)
        on_delivery = market.under(
            deliver_within=trace.campaign.deliver_within or timedelta(hours=2)
        )
        effects = {
            "one visit": lying("one_visit", on_delivery),
            "overbidding": lying("overbidding", market),
            "waiting for a quote": waiting(market),
        }
        if GATEWAY_LIES["steering"].applies(market.settings):
            effects["steering"] = lying("steering", market)
        for name, effect in effects.items():
            gain, loss = effect.gain / effect.honest_profit, effect.loss / effect.honest_utility
            yield (name, str(edition), f"{gain:+.0%}", f"{-loss:+.1%}")


def _grab_rows(traces: Sequence[Trace]) -> Iterator[Sequence[str]]:
    yield ("utility kept", "paid on a promise", "on a promise", *WAITS, "paid on delivery")
    for mechanism in ONLINE:
        effects = [[grab(t, mechanism, wait) for t in traces] for wait in (None, *WAITS)]
        kept = [sum(e.utility for e in es) / sum(e.honest_utility for e in es) for es in effects]
        paid = [sum(effect.to_fakes for effect in es) // len(traces) for es in effects]
        money = traces[0].money
        yield (mechanism, money(paid[0]), *(f"{k:.1%}" for k in kept), money(max(paid[1:])))


def _failure_rows(traces: Sequence[Trace]) -> Iterator[Sequence[str]]:
    yield ("a fifth never deliver", "all deliver", "on a promise", "10m", "2h")
    for mechanism in ONLINE:
        whole = _DRAWS * sum(outcome_of(under(trace, mechanism)).utility for trace in traces)
        promised, soon = with_failures(traces, mechanism, timedelta(minutes=10), _DRAWS)
        _, late = with_failures(traces, mechanism, timedelta(hours=2), _DRAWS)
        totals = (whole, promised, soon, late)
        yield (mechanism, *(traces[0].money(total // _DRAWS // len(traces)) for total in totals))


def report(name: str, traces: Sequence[Trace]) -> None:
    for rows in (_grab_rows, _failure_rows):
        print(f"\n{name}")
        echo_table(list(rows(traces)))


def main(folders: Sequence[Path]) -> None:
    for folder in folders:
        if (trace := read_market(folder)).settings.refill_ms:
            print(f"\n{folder.name}")
            echo_table(list(_edition_rows(trace)))
        else:
            report(folder.name, [trace])
    for kind in () if folders else ("city", "uniform"):
        report(kind, [generated(kind, seed) for seed in range(_GENERATED)])


if __name__ == "__main__":
    main([Path(folder) for folder in sys.argv[1:]])
