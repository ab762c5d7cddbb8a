"""Offline replay beside bare JSON, and `smart` beside a literal version."""

import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks import smart
from benchmarks.plan import Plan, tell
from tests.support.service import COMMAND, cli

_BARE_JSON = """
import json, sys
with open(sys.argv[1], "rb") as lines:
    for line in lines:
        json.dumps(json.loads(line))
"""


def replay(plan: Plan) -> None:
    seconds = defaultdict(list)
    with TemporaryDirectory() as folder:
        cli("generate", "city", "--out", folder, "--arrivals", plan.sized(1_000_000), timeout=900)
        trace = Path(folder) / "arrivals.jsonl"
        commands = {"json": [sys.executable, "-c", _BARE_JSON, trace]} | {
            mechanism: [*COMMAND, "replay", trace, "--mechanism", mechanism]
            for mechanism in ("online-smart", "adaptive")
        }
        for _ in range(plan.runs):
            for name, command in commands.items():
                started = time.perf_counter()
                quiet = subprocess.DEVNULL
                subprocess.run(command, stdout=quiet, stderr=quiet, check=True)
                seconds[name].append(time.perf_counter() - started)
    bare_s = median(seconds.pop("json"))
    for mechanism, taken in seconds.items():
        tell(f"replay, {mechanism}", median(taken), bare_s, "s", "json.loads and json.dumps")


def sealed(plan: Plan) -> None:
    medians = smart.measure(plan.market, plan.runs)
    tell("literal smart", medians["literal_s"], medians["fast_s"], "s", "ours")
