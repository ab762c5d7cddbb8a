"""The half-marginal rule as a stateful, exactly-once Quix Streams application.

It refuses repeats and keeps coverage, in RocksDB with a changelog. It checks no input, and is
handed the tasks' values in cents as a file.
"""

import json
import sys
from decimal import Decimal
from math import ceil
from pathlib import Path
from zlib import crc32

from quixstreams import Application, State


def auction(servers: str, prefix: str, values_file: Path) -> None:
    cents = json.loads(values_file.read_text())
    numbers, values = {name: number for number, name in enumerate(cents)}, list(cents.values())

    def decide(arrival: dict, state: State) -> dict:
        campaign, user, names = arrival["campaign"], arrival["user"], sorted(set(arrival["tasks"]))
        bid = ceil(Decimal(arrival["bid"]) * 100)
        fingerprint = crc32(f"{bid} {' '.join(names)}".encode())
        if earlier := state.get(f"user:{user}"):
            if earlier[0] != fingerprint:
                return {"type": "error", "code": "already_bid", "campaign": campaign, "user": user}
            _, seq, payment = earlier
        else:
            seq, payment = state.get("seq", 0) + 1, buy(names, bid, state)
            state.set("seq", seq)
            state.set(f"user:{user}", [fingerprint, seq, payment])
        return {
            "type": "decision",
            "campaign": campaign,
            "seq": seq,
            "user": user,
            "accepted": payment is not None,
            "payment": None if payment is None else f"{payment // 100}.{payment % 100:02}",
        }

    def buy(names: list[str], bid: int, state: State) -> int | None:
        # A byte for each task under one key, as every read of the state decodes its value anew.
        covered = state.get_bytes("covered") or bytes(len(values))
        tasks = [numbers[name] for name in names if name in numbers]
        worth = sum([values[task] for task in tasks if not covered[task]])
        if worth <= 0 or bid > worth // 2:
            return None
        now_covered = bytearray(covered)
        for task in tasks:
            now_covered[task] = 1
        state.set_bytes("covered", bytes(now_covered))
        return worth // 2

    app = Application(
        servers,
        consumer_group=prefix,
        processing_guarantee="exactly-once",
        auto_offset_reset="earliest",
        state_dir=values_file.with_name(prefix),
        # Checkpoints as large as the load's window allows, and no long wait for the last one.
        commit_every=10_000,
        commit_interval=1.0,
        consumer_poll_timeout=0.05,
        consumer_extra_config={"fetch.queue.backoff.ms": 10},
        producer_extra_config={"linger.ms": 50},
        broker_availability_timeout=0,
        loglevel="ERROR",
    )
    arrivals = app.dataframe(app.topic(f"{prefix}.arrivals"))
    arrivals.apply(decide, stateful=True).to_topic(app.topic(f"{prefix}.decisions"))
    print("ready", flush=True)
    app.run()


if __name__ == "__main__":
    auction(f"{sys.argv[1]}:{sys.argv[2]}", sys.argv[3], Path(sys.argv[4]))
