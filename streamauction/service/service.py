"""The whole service: a broker, the auctioneer, and the HTTP port."""

import asyncio
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import structlog

from streamauction.brokers.interface import Broker
from streamauction.concurrency import first_to_end
from streamauction.messages.campaign import Campaign
from streamauction.monitoring.monitor import Monitor
from streamauction.service.loop import Auctioneer

_PROGRESS_EVERY_S = 5.0
_SAMPLE_EVERY_S = 1.0

log = structlog.get_logger()


class Service:
    def __init__(
        self, broker: Broker, data: Path, campaigns: Sequence[Campaign], retention_s: float
    ) -> None:
        self.monitor = Monitor()
        self.now_ms = _now_ms
        self._broker = broker
        self._data = data
        self._auctioneer = Auctioneer(campaigns, int(retention_s * 1000), _now_ms, self.monitor)

    @property
    def ready(self) -> bool:
        return self._broker.ready and not self.monitor.restores

    async def run(self, on_ready: Callable[[], object]) -> None:
        """Serve until cancelled."""
        serving = self._broker.serve(self._auctioneer.run_shard, self._data)
        await first_to_end(serving, self._report(on_ready), self._keep_histories())

    async def _keep_histories(self) -> None:
        while True:
            self.monitor.extend_histories(_now_ms())
            await asyncio.sleep(_SAMPLE_EVERY_S)

    async def _report(self, on_ready: Callable[[], object]) -> None:
        while not self.ready:  # noqa: ASYNC110 - Readiness has several sources, and no event.
            await asyncio.sleep(0.02)
        log.info("ready", campaigns=len(self.monitor.machines))
        on_ready()
        while True:
            await asyncio.sleep(_PROGRESS_EVERY_S)
            self.monitor.report_progress()


def _now_ms() -> int:
    return time.time_ns() // 1_000_000
