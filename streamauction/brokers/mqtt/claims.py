"""Which journal may serve a prefix.

A *run* is one start of the service, and a *step* is one commit, counted over all runs. The broker
retains the *claim*: the run and step that were last published from. A journal may serve only if it
holds that step, and so everything that a gateway or payer can have heard.
"""

import json
import re
from typing import NamedTuple
from uuid import uuid4

from streamauction.brokers.interface import BrokerError
from streamauction.journal.store import Journal

# Release 1.0 takes this form for the hello of an auctioneer older than itself, and stops.
_CLAIM = re.compile(rb"(0{8}\d{12}) ([0-9a-f]{32})")
_EVERY_STEP = 10**12
_RUNS_KEPT = 1000
_PRESENT, _EARLIER = "mqtt_claim", "mqtt_earlier_runs"

_HOW_TO_TAKE_OVER = "start once with --take-over"


class Claim(NamedTuple):
    run: str
    step: int

    @classmethod
    def decode(cls, payload: bytes) -> "Claim | None":
        found = _CLAIM.fullmatch(payload)
        return cls(found[2].decode(), int(found[1])) if found else None

    def encode(self) -> bytes:
        return f"{self.step:020} {self.run}".encode()


class OtherJournalError(BrokerError):
    def __init__(self) -> None:
        super().__init__(
            "another auctioneer already serves this broker and prefix, or last served them, from "
            "a journal that has what this one lacks. Check --data and --prefix. If that journal "
            f"is gone for good, {_HOW_TO_TAKE_OVER}"
        )


class Lineage:
    """The runs that a journal has been through, each with its last step."""

    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        stored = dict(journal.rows("SELECT key, value FROM meta"))
        self._earlier: dict[str, int] = json.loads(stored.get(_EARLIER, "{}"))
        last = Claim.decode(stored.get(_PRESENT, "").encode())
        if last:
            self._earlier[last.run] = last.step
        self._step = last.step if last else int(bool(journal.campaigns()))
        self._run = uuid4().hex
        self.has_served = bool(last or self._step)
        self.claim = Claim(self._run, self._step)
        """It never runs ahead of what is durable."""

    def check(self, standing: Claim) -> None:
        """Raises unless this journal may serve in place of the one that made the claim."""
        held = self._step if standing.run == self._run else self._earlier.get(standing.run)
        if held is None:
            # An empty journal has decided nothing, so it gives way to one that has.
            if standing.step or not self._step:
                raise OtherJournalError
        elif held < standing.step:
            raise BrokerError(
                "this journal is an older copy of the one that served this broker and prefix, and "
                "would decide some bids again. Use the newer one. If that is gone for good, "
                f"compare the ledger with the payer's books, then {_HOW_TO_TAKE_OVER}"
            )

    def begin(self, displaced: Claim | None) -> None:
        """Store this run, before its claim goes out."""
        if displaced:  # A broker that restarts from an old snapshot shows that claim again.
            self._earlier[displaced.run] = _EVERY_STEP
            self._step = max(self._step, 1)
        latest = dict(list(self._earlier.items())[-_RUNS_KEPT:])
        self._store(_EARLIER, json.dumps(latest))
        self._store(_PRESENT, Claim(self._run, self._step).encode().decode())
        self._journal.commit()
        self.has_served = True
        self.committed()

    def count_step(self) -> None:
        """In the journal's open transaction."""
        self._step += 1
        self._store(_PRESENT, Claim(self._run, self._step).encode().decode())

    def committed(self) -> None:
        self.claim = Claim(self._run, self._step)

    def _store(self, key: str, value: str) -> None:
        self._journal.write(
            "INSERT INTO meta VALUES (?, ?) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
            [(key, value)],
        )
