"""A broker and its auctioneers, and the faults that can befall them on any broker."""

import json
import signal
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from pathlib import Path
from random import Random
from typing import NamedTuple
from uuid import uuid4

from benchmarks.soak.evidence import Evidence, Json, Span
from benchmarks.soak.workload import DELIVER_WITHIN_S
from streamauction.client import BrokerSettings
from tests.support.relay import Relay
from tests.support.service import Service


class Fault(NamedTuple):
    strike: Callable[[Random], None]
    """It returns once the harm is undone."""
    target: str
    """Faults overlap unless they have the same target."""
    weight: int


class Scene(ExitStack):
    def __init__(self, folder: Path, url: str, relays: Iterable[Relay]) -> None:
        super().__init__()
        self.folder = folder
        self.settings = BrokerSettings(url, prefix=f"soak{uuid4().hex[:6]}")
        self.flags = ["--broker", url, "--prefix", self.settings.prefix]
        self.relays = list(relays)
        self.services: list[Service] = []
        self.outages: list[Span] = []
        self.broker_losses: list[float] = []
        self._campaign_flags: list[str] = []

    def open(self, campaigns: list[Json]) -> None:
        raise NotImplementedError

    def collect(self, evidence: Evidence) -> None:
        """Adds the decisions, the awards and the summaries, read with the broker's own client."""
        raise NotImplementedError

    def lose_journal(self) -> None:
        """Ends every instance, and leaves the journal as `restore` expects to find it."""
        raise NotImplementedError

    def start_restored(self) -> None:
        for service in self.services:
            service.start()

    @property
    def journal_flags(self) -> list[str]:
        return self.flags

    def faults(self) -> list[Fault]:
        return [
            Fault(self.instance_killed, "instance", 3),
            Fault(self.down_past_deadlines, "instance", 1),
            Fault(self.instance_stopped, "instance", 1),
            Fault(self.instance_frozen, "instance", 1),
            Fault(self.connections_dropped, "network", 3),
            Fault(self.connections_delayed, "network", 2),
            Fault(self.connections_half_open, "network", 1),
        ]

    def check_services(self) -> None:
        for service in self.services:
            assert service.process.poll() is None, service.log

    def instance_killed(self, draw: Random) -> None:
        """One time in four it is killed again while it starts."""
        service = self._any_service(draw)
        for _ in range(1 + (draw.random() < 0.25)):
            service.kill()
            time.sleep(draw.uniform(0, 0.5))
            service.start(wait=False)
            time.sleep(draw.uniform(0.5, 1.5))

    def down_past_deadlines(self, _draw: Random) -> None:
        """Every instance is killed, and stays away until all open awards are overdue."""
        self.check_services()
        for service in self.services:
            service.kill()
        began = time.time()
        time.sleep(DELIVER_WITHIN_S)
        self.outages.append(Span(began, time.time()))
        for service in self.services:
            service.start(wait=False)
        time.sleep(1)

    def instance_stopped(self, draw: Random) -> None:
        service = self._any_service(draw)
        service.stop(30)
        service.start(wait=False)

    def instance_frozen(self, draw: Random) -> None:
        process = self._any_service(draw).process
        process.send_signal(signal.SIGSTOP)
        time.sleep(draw.uniform(1, 8))
        process.send_signal(signal.SIGCONT)

    def connections_dropped(self, draw: Random) -> None:
        for relay in draw.sample(self.relays, draw.randint(1, len(self.relays))):
            relay.drop()

    def connections_delayed(self, draw: Random) -> None:
        relay = draw.choice(self.relays)
        relay.delay_s = draw.uniform(0.02, 0.3)
        time.sleep(draw.uniform(0.5, 2))
        relay.delay_s = 0.0

    def connections_half_open(self, draw: Random) -> None:
        draw.choice(self.relays).silence()

    def _write_campaigns(self, campaigns: list[Json]) -> None:
        for terms in campaigns:
            path = self.folder / f"{terms['campaign']}.json"
            path.write_text(json.dumps(terms))
            self._campaign_flags.append(f"--campaign={path}")

    def _new_service(self, name: str) -> Service:
        service = Service(self.folder / name, *self.flags, *self._campaign_flags)
        self.push(service)
        return service

    def _any_service(self, draw: Random) -> Service:
        self.check_services()
        return draw.choice(self.services)
