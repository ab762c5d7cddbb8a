"""Offline replay beside the last release and bare JSON, and `smart` beside a literal version."""

import os
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import smart
from benchmarks.plan import Plan, tell, tell_runs
from benchmarks.releases import RELEASE_1_1, checked_out
from tests.support.service import COMMAND, cli

_BARE_JSON = """
import json, sys
with open(sys.argv[1], "rb") as lines:
    for line in lines:
        json.dumps(json.loads(line))
"""


def replay(plan: Plan) -> None:
    rates, micros, arrivals = defaultdict(list), defaultdict(list), plan.sized(100_000)
    with TemporaryDirectory() as folder, checked_out(RELEASE_1_1) as source:
        cli("generate", "city", "--out", folder, "--arrivals", arrivals, timeout=900)
        trace = Path(folder) / "arrivals.jsonl"
        replaying = [*COMMAND, "replay", trace, "--mechanism"]
        commands = {
            "json": ([sys.executable, "-c", _BARE_JSON, trace], None),
            RELEASE_1_1: ([*replaying, "online-smart"], source),
            "online-smart": ([*replaying, "online-smart"], None),
        }
        for _ in range(plan.runs):
            for name, (command, cwd) in commands.items():
                started, used_s = time.perf_counter(), os.times().children_user
                quiet = subprocess.DEVNULL
                subprocess.run(command, cwd=cwd, stdout=quiet, stderr=quiet, check=True)
                rates[name].append(arrivals / (time.perf_counter() - started))
                micros[name].append(1e6 * (os.times().children_user - used_s) / arrivals)
    for name, against in ((RELEASE_1_1, RELEASE_1_1), ("json", "json.loads and json.dumps")):
        tell_runs("replay, online-smart", rates["online-smart"], rates[name], "a second", against)
        tell_runs("  processor", micros["online-smart"], micros[name], "us", against)


def sealed(plan: Plan) -> None:
    medians = smart.measure(plan.market, plan.runs)
    tell("literal smart", medians["literal_s"], medians["fast_s"], "s", "ours")
