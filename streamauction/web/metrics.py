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

from streamauction.service.monitor import LATENCY_BUCKETS_S
from streamauction.service.service import Service

TYPE = "text/plain; version=0.0.4; charset=utf-8"


def render(service: Service) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Snapshot(service))
    return generate_latest(registry)


class _Snapshot(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        yield from self._counts()
        yield from self._levels()

    def _counts(self) -> Iterator[Metric]:
        monitor = self._service.monitor
        decisions = CounterMetricFamily(
            "streamauction_decisions", "Decisions since the start.", labels=["accepted"]
        )
        decisions.add_metric(["true"], monitor.accepted)
        decisions.add_metric(["false"], monitor.rejected)
        yield decisions
        errors = CounterMetricFamily(
            "streamauction_errors", "Arrivals refused since the start.", labels=["code"]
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
        spend = GaugeMetricFamily(
            "streamauction_spend",
            "What a campaign owes its winners.",
            labels=["campaign", "currency"],
        )
        for machine in monitor.recent_machines():
            outline = machine.state.outline
            amount = machine.state.totals.spend / 10**outline.decimals
            spend.add_metric([outline.campaign, outline.currency], amount)
        yield spend
