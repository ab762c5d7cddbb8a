"""Prometheus metrics, read from the monitor when they are scraped."""

from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from streamauction.auction.state import CampaignState
from streamauction.monitoring.monitor import LATENCY_BUCKETS_S, ahead_ms
from streamauction.monitoring.page_views import budget_gone, moment_shown
from streamauction.service.service import Service

TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BY_GATEWAY = {
    "bids": "Bids taken since the start. Repeats do not count.",
    "awards": "Bids that won an award.",
    "deliveries": "Awards that were delivered, in full or in part.",
    "lapses": "Awards that ran out of time or were given up.",
}
_OF_OPEN_CAMPAIGNS = {
    "budget": ("The campaign's budget.", "currency"),
    "budget_left": ("What is neither paid nor reserved of it.", "currency"),
    "budget_per_day": ("The budget for a UTC day.", "currency"),
    "budget_left_today": ("What is neither paid nor reserved of it.", "currency"),
    "out_of_money": ("1 while too little is left to pay for a win.", "budget"),
    "coverage": ("The mean freshness of the tasks, from 0 to 1.",),
    "ahead_seconds": ("How far a wrong clock has put the campaign's time ahead.",),
}
_LEFT_OF = {"budget": "budget_left", "budget_per_day": "budget_left_today"}


def render(service: Service) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(service))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        yield from self._counts()
        yield from self._by_gateway()
        yield from self._levels()
        yield from self._of_open_campaigns()
        yield from _by_campaign([m.state for m in self._service.monitor.recent_machines()])

    def _counts(self) -> Iterator[Metric]:
        monitor = self._service.monitor
        decisions = CounterMetricFamily(
            "streamauction_decisions", "Decisions since the start.", labels=["accepted"]
        )
        decisions.add_metric(["true"], monitor.accepted)
        decisions.add_metric(["false"], monitor.rejected)
        yield decisions
        errors = CounterMetricFamily(
            "streamauction_errors", "Messages refused since the start.", labels=["code"]
        )
        for code, count in monitor.errors.items():
            errors.add_metric([code], count)
        yield errors
        bounds = [*map(str, LATENCY_BUCKETS_S), "+Inf"]
        yield HistogramMetricFamily(
            "streamauction_latency_seconds",
            "From taking a message out of the backlog to its durable answer.",
            buckets=list(zip(bounds, accumulate(monitor.latency_counts), strict=True)),
            sum_value=monitor.latency_sum_s,
        )

    def _by_gateway(self) -> Iterator[Metric]:
        gateways = self._service.monitor.gateways
        for name, meaning in _BY_GATEWAY.items():
            family = CounterMetricFamily(
                f"streamauction_gateway_{name}", meaning, labels=["gateway"]
            )
            for gateway, counts in gateways.items():
                family.add_metric([gateway], getattr(counts, name))
            yield family
        errors = CounterMetricFamily(
            "streamauction_gateway_errors", "Messages refused.", labels=["gateway", "code"]
        )
        for gateway, counts in gateways.items():
            for code, count in counts.errors.items():
                errors.add_metric([gateway, code], count)
        yield errors

    def _of_open_campaigns(self) -> Iterator[Metric]:
        monitor, now_ms = self._service.monitor, self._service.now_ms()
        gauges = {
            name: GaugeMetricFamily(f"streamauction_{name}", meaning, labels=["campaign", *labels])
            for name, (meaning, *labels) in _OF_OPEN_CAMPAIGNS.items()
        }
        for shard in monitor.shards:
            for name, view in shard.views.items():
                state = shard.machines[name].state
                settings, gone = state.settings, budget_gone(state, view, now_ms)
                for budget, left in state.money_left(now_ms).items():
                    labels, unit = [name, settings.currency], 10**settings.decimals
                    gauges[budget].add_metric(labels, getattr(settings, budget) / unit)
                    gauges[_LEFT_OF[budget]].add_metric(labels, left / unit)
                    gauges["out_of_money"].add_metric([name, budget], budget == gone)
                if lead_ms := ahead_ms(state, now_ms):
                    gauges["ahead_seconds"].add_metric([name], lead_ms / 1000)
        for machine, view in monitor.followed():
            coverage = view.coverage(moment_shown(machine.state, now_ms))
            gauges["coverage"].add_metric([machine.name], coverage)
        yield from gauges.values()

    def _levels(self) -> Iterator[Metric]:
        monitor = self._service.monitor
        shards, machines = [state.shard for state in monitor.shards], monitor.machines
        for name, meaning, level in (
            ("ready", "1 when connected and restored.", int(self._service.ready)),
            (
                "clock_step_seconds",
                "A step of the system's clock that is not believed.",
                self._service.clock.unbelieved_ms / 1000,
            ),
            ("backlog", "Messages known to wait.", sum(shard.backlog for shard in shards)),
            (
                "held",
                "Stored bids that wait for a decision.",
                sum(m.state.undecided for m in machines),
            ),
            ("unsent", "Durable messages not yet taken.", sum(shard.unsent for shard in shards)),
            (
                "open_campaigns",
                "Campaigns not closed.",
                sum(bool(m.state.live) for m in machines),
            ),
        ):
            yield GaugeMetricFamily(f"streamauction_{name}", meaning, value=level)


def _by_campaign(states: list[CampaignState]) -> Iterator[Metric]:
    on_delivery = [state for state in states if state.settings.deliver_within_ms is not None]
    for name, total, meaning, campaigns in (
        ("spend", "spend", "What a campaign owes its winners.", states),
        ("paid", "spend", "What it owes for deliveries.", on_delivery),
        ("reserved", "reserved", "What its open awards would pay.", on_delivery),
        ("lapsed", "lapsed", "What it awarded and then did not pay.", on_delivery),
    ):
        money = GaugeMetricFamily(f"streamauction_{name}", meaning, labels=["campaign", "currency"])
        for state in campaigns:
            settings = state.settings
            amount = getattr(state.totals, total) / 10**settings.decimals
            money.add_metric([settings.campaign, settings.currency], amount)
        yield money
    awards = GaugeMetricFamily(
        "streamauction_open_awards", "Awards that wait for a delivery.", labels=["campaign"]
    )
    for state in on_delivery:
        awards.add_metric([state.settings.campaign], state.totals.open_awards)
    yield awards
