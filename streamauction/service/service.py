"""The whole service: a broker, the auctioneer, and the HTTP port."""

import asyncio
from collections.abc import Callable, Sequence
from datetime import date
from pathlib import Path

import structlog

from streamauction.brokers.interface import Broker
from streamauction.concurrency import first_to_end
from streamauction.messages.campaign import Campaign
from streamauction.monitoring.monitor import Monitor
from streamauction.service.clock import Clock
from streamauction.service.loop import Auctioneer

_PROGRESS_EVERY_S = 5.0
_SAMPLE_EVERY_S = 1.0

log = structlog.get_logger()


class Service:
    def __init__(
        self,
        broker: Broker,
        data: Path,
        campaigns: Sequence[Campaign],
        retention_s: float,
        confirmed_date: date | None = None,
    ) -> None:
        self.monitor = Monitor()
        self.clock = Clock(confirmed_date=confirmed_date)
        self.now_ms = broker.now_ms = self.clock.now_ms
        self.started_ms = self.now_ms()
        self.broker = broker
        self.data = data
        self._auctioneer = Auctioneer(campaigns, int(retention_s * 1000), self.clock, self.monitor)

    @property
    def ready(self) -> bool:
        return self.broker.ready and not self.monitor.restores

    async def run(self, on_ready: Callable[[], object]) -> None:
        """Serve until cancelled."""
        serving = self.broker.serve(self._auctioneer.run_shard, self.data)
        await first_to_end(serving, self._report(on_ready), self._pass_time())

    async def _pass_time(self) -> None:
        while True:
            self.monitor.pass_time(self.now_ms())
            await asyncio.sleep(_SAMPLE_EVERY_S)

    async def _report(self, on_ready: Callable[[], object]) -> None:
        while not self.ready:  # noqa: ASYNC110 - Readiness has several sources, and no event.
            await asyncio.sleep(0.02)
        log.info("ready", campaigns=len(self.monitor.machines))
        on_ready()
        while True:
            await asyncio.sleep(_PROGRESS_EVERY_S)
            self.monitor.report_progress()
