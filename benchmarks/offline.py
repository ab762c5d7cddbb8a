"""Offline replay beside the first release and bare JSON, and `smart` beside a literal version."""

import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import smart
from benchmarks.first_release import NAME as FIRST_RELEASE
from benchmarks.first_release import first_release
from benchmarks.plan import Plan, tell
from tests.support.service import COMMAND, cli

_BARE_JSON = """
import json, sys
with open(sys.argv[1], "rb") as lines:
    for line in lines:
        json.dumps(json.loads(line))
"""


def replay(plan: Plan) -> None:
    seconds, arrivals = defaultdict(list), plan.sized(200_000)
    with TemporaryDirectory() as folder, first_release() as source:
        cli("generate", "city", "--out", folder, "--arrivals", arrivals, timeout=900)
        trace = Path(folder) / "arrivals.jsonl"
        replaying = [*COMMAND, "replay", trace, "--mechanism"]
        commands = {
            "json": ([sys.executable, "-c", _BARE_JSON, trace], None),
            FIRST_RELEASE: ([*replaying, "online-smart"], source),
            "online-smart": ([*replaying, "online-smart"], None),
            "adaptive": ([*replaying, "adaptive"], None),
        }
        for _ in range(plan.runs):
            for name, (command, cwd) in commands.items():
                started = time.perf_counter()
                quiet = subprocess.DEVNULL
                subprocess.run(command, cwd=cwd, stdout=quiet, stderr=quiet, check=True)
                seconds[name].append(time.perf_counter() - started)
    rate = {name: arrivals / median(taken) for name, taken in seconds.items()}
    first = rate[FIRST_RELEASE]
    tell("replay, online-smart", rate["online-smart"], first, "a second", FIRST_RELEASE)
    for name in ("online-smart", "adaptive"):
        tell(f"replay, {name}", rate[name], rate["json"], "a second", "json.loads and json.dumps")


def sealed(plan: Plan) -> None:
    medians = smart.measure(plan.market, plan.runs)
    tell("literal smart", medians["literal_s"], medians["fast_s"], "s", "ours")
