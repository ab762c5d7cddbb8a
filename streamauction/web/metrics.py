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
from streamauction.monitoring.monitor import LATENCY_BUCKETS_S
from streamauction.service.service import Service

TYPE = "text/plain; version=0.0.4; charset=utf-8"
_BY_GATEWAY = {
    "bids": "Bids taken since the start. Repeats do not count.",
    "awards": "Bids that won an award.",
    "deliveries": "Awards that were delivered, in full or in part.",
    "lapses": "Awards that ran out of time or were given up.",
}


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

    def _levels(self) -> Iterator[Metric]:
        monitor = self._service.monitor
        shards, machines = [state.shard for state in monitor.shards], monitor.machines
        for name, meaning, level in (
            ("ready", "1 when connected and restored.", int(self._service.ready)),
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
                sum(bool(m.state.bidding) for m in machines),
            ),
        ):
            yield GaugeMetricFamily(f"streamauction_{name}", meaning, value=level)


def _by_campaign(states: list[CampaignState]) -> Iterator[Metric]:
    on_delivery = [state for state in states if state.outline.deliver_within_ms is not None]
    for name, total, meaning, campaigns in (
        ("spend", "spend", "What a campaign owes its winners.", states),
        ("paid", "spend", "What it owes for deliveries.", on_delivery),
        ("reserved", "reserved", "What its open awards would pay.", on_delivery),
        ("lapsed", "lapsed", "What it awarded and then did not pay.", on_delivery),
    ):
        money = GaugeMetricFamily(f"streamauction_{name}", meaning, labels=["campaign", "currency"])
        for state in campaigns:
            outline = state.outline
            amount = getattr(state.totals, total) / 10**outline.decimals
            money.add_metric([outline.campaign, outline.currency], amount)
        yield money
    awards = GaugeMetricFamily(
        "streamauction_open_awards", "Awards that wait for a delivery.", labels=["campaign"]
    )
    for state in on_delivery:
        awards.add_metric([state.outline.campaign], state.totals.open_awards)
    yield awards
