"""One Mosquitto that saves a snapshot now and then, one auctioneer, and rivals to it."""

import json
import signal
import sqlite3
import subprocess
import time
from collections import defaultdict
from contextlib import closing
from pathlib import Path
from random import Random
from uuid import uuid4

from benchmarks.soak.evidence import Evidence, Json
from benchmarks.soak.scene import Fault, Scene
from tests.support.mosquitto import ROOMY, Mosquitto, program
from tests.support.relay import Relay
from tests.support.service import wait_until

_ASK_AGAIN_S = 1.0


class OnMosquitto(Scene):
    def __init__(self, folder: Path) -> None:
        home = folder / "mosquitto"
        saving = "persistence true", f"persistence_location {home}/", "autosave_interval 10"
        self._broker = Mosquitto(home, *ROOMY, *saving)
        relay = Relay(self._broker.port)
        super().__init__(folder, f"mqtt://127.0.0.1:{relay.port}", [relay])
        self.enter_context(relay)
        self.enter_context(self._broker)
        self._heard = folder / "heard.txt"
        self._client = ["-h", "127.0.0.1", "-p", str(self._broker.port), "-q", "1"]

    @property
    def journal_flags(self) -> list[str]:
        return ["--data", str(self.services[0].data)]

    def open(self, campaigns: list[Json]) -> None:
        streams = "decisions/#", "receipts/#", "summaries/#", "resent/checker"
        command = [program("mosquitto_sub"), *self._client, "-c", "-i", "checker"]
        command += [word for s in streams for word in ("-t", f"{self.settings.prefix}/{s}")]
        with self._heard.open("wb") as output:
            listener = self.enter_context(subprocess.Popen(command, stdout=output))
        self.callback(listener.kill)
        self._write_campaigns(campaigns)
        self.services = [self._new_service("first").start()]
        # A broker that has saved nothing forgets which journal serves, and so promises less.
        self._broker.restart()

    def collect(self, evidence: Evidence) -> None:
        """A broker that is killed loses messages, so gaps are asked for as any payer must."""

        def complete() -> bool:
            lines = self._heard.read_bytes().split(b"\n")[:-1]
            evidence.decisions = [line for line in lines if b'"type":"decision"' in line]
            evidence.awards = [line for line in lines if b'"type":"award"' in line]
            evidence.summaries = [line for line in lines if b'"type":"summary"' in line]
            gaps = _first_gaps(evidence)
            for campaign, seq in gaps.items():
                self._ask_again(json.dumps({"campaign": campaign, "from_seq": seq}))
            return not gaps and len(set(evidence.summaries)) >= len(evidence.terms)

        deadline = time.monotonic() + 60
        while not complete() and time.monotonic() < deadline:
            time.sleep(_ASK_AGAIN_S)

    def lose_journal(self) -> None:
        """The auctioneer is killed, and the first event of its journal is damaged."""
        self.services[0].kill()
        with closing(sqlite3.connect(self.services[0].data / "journal.sqlite")) as file, file:
            file.execute("UPDATE events SET record = x'00' WHERE rowid = 1")

    def start_restored(self) -> None:
        self.services[0].arguments.append("--take-over")
        super().start_restored()

    def faults(self) -> list[Fault]:
        return [
            *super().faults(),
            Fault(self.broker_killed, "broker", 2),
            Fault(self.broker_restarted, "broker", 1),
            Fault(self.broker_frozen, "broker", 1),
            Fault(self.second_auctioneer, "rival", 4),
        ]

    def broker_killed(self, _draw: Random) -> None:
        self._broker.kill()
        self.broker_losses.append(time.time())
        self._broker.start()

    def broker_restarted(self, _draw: Random) -> None:
        self._broker.restart()

    def broker_frozen(self, draw: Random) -> None:
        self._broker.process.send_signal(signal.SIGSTOP)
        time.sleep(draw.uniform(1, 5))
        self._broker.process.send_signal(signal.SIGCONT)

    def second_auctioneer(self, _draw: Random) -> None:
        """It has the same campaigns and an empty folder, and must stop by itself."""
        rival = self._new_service(f"rival-{uuid4().hex[:6]}").start(wait=False)
        wait_until(lambda: rival.process.poll() is not None, 180, lambda: rival.log)
        assert "another auctioneer" in rival.failure(), rival.log

    def _ask_again(self, request: str) -> None:
        topic = f"{self.settings.prefix}/resend/checker"
        command = [program("mosquitto_pub"), *self._client, "-t", topic, "-m", request]
        subprocess.run(command, check=True)


def _first_gaps(evidence: Evidence) -> dict[str, int]:
    heard, gaps = defaultdict(set), {}
    for decision in map(json.loads, set(evidence.decisions)):
        heard[decision["campaign"]].add(decision["seq"])
    for summary in map(json.loads, evidence.summaries):
        if missing := set(range(1, summary["last_seq"] + 1)) - heard[summary["campaign"]]:
            gaps[summary["campaign"]] = min(missing)
    return gaps
