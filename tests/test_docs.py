"""Every command and Python example in the manual is run, in the order of its page."""

import csv
import os
import re
import shutil
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from decimal import Decimal
from pathlib import Path

import pytest

from tests.support.docs import blocks_of
from tests.support.kafka import require_kafka
from tests.support.mosquitto import program
from tests.support.shared import ROOT

README, GUIDE = ROOT / "README.md", ROOT / "docs/operating.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]


def commands_of(page):
    """The README's first two blocks install and test, which test_packaging and CI cover."""
    return "".join(blocks_of(page, "sh")[2 if page == README else 0 :])


def follow(page, folder):
    for name in ("replay", "deploy", "docs", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name)
    script = commands_of(page)
    for tool in re.findall(r"\b(mosquitto(?:_pub|_sub)?|kcat|curl) -", script):
        program(tool)
    if "local-kafka" in script:
        require_kafka()
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    with (folder / "output").open("w") as output:
        shell = subprocess.Popen(
            ["bash", "-euxo", "pipefail", "-c", script],
            cwd=folder,
            env=os.environ | {"PATH": path, "PYTHONPATH": str(ROOT)},
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
    try:
        with suppress(subprocess.TimeoutExpired):
            shell.wait(220)
        assert shell.returncode == 0, (folder / "output").read_text()[-6000:]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(shell.pid, signal.SIGKILL)
        shell.wait()
    return (folder / "output").read_text()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != GUIDE and commands_of(page)], ids=lambda p: p.name
)
def test_a_pages_commands_work(page, tmp_path):
    assert "Traceback" not in follow(page, tmp_path)


def test_the_operators_guide_pays_what_the_ledger_says_within_the_budget(tmp_path):
    assert "decisions confirmed" in follow(GUIDE, tmp_path)
    with (tmp_path / "payouts.csv").open(encoding="utf-8-sig") as file:
        owed = {row["user"]: Decimal(row["total"]) for row in csv.DictReader(file)}
    with closing(sqlite3.connect(tmp_path / "wallets.db")) as wallets:
        paid = {user: Decimal(a) for user, a in wallets.execute("SELECT user, amount FROM credits")}
    assert owed == paid
    assert 0 < sum(owed.values()) <= 60


@pytest.mark.parametrize("page", [README, ROOT / "docs/library.md"], ids=lambda page: page.name)
def test_python_examples_print_what_their_comments_say(page, capsys):
    source = "".join(blocks_of(page, "python"))
    exec(source, {})
    promised = re.findall(r"^\s*print\(.*  # (.*)$", source, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised != []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [link for link in links if not (page.parent / link).exists()] == []
