"""Every command and Python example in the manual is run, in the order of its page."""

import csv
import os
import re
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from pathlib import Path
from xml.etree import ElementTree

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


def test_no_two_pages_use_one_port():
    """They run side by side."""
    ports = Counter(port for p in PAGES for port in set(re.findall(r"\b1\d{4}\b", commands_of(p))))
    assert ports and [port for port, pages in ports.items() if pages > 1] == []


def test_the_operators_guide_leads_to_bank_files_that_add_up_to_the_ledger(tmp_path):
    printed = follow(GUIDE, tmp_path).splitlines()
    promised = "".join(blocks_of(GUIDE, "text")).splitlines()
    assert [line for line in promised if line not in printed] == []
    assert not [line for line in printed if line.startswith(("Warning", "Traceback"))]

    owed, sent = Counter(), Counter()
    with (tmp_path / "ledger.csv").open(encoding="utf-8-sig") as file:
        for decision in csv.DictReader(file):
            owed[decision["user"]] += Decimal(decision["payment"] or 0)
    with (tmp_path / "payees.csv").open() as file:
        user_of = {row["iban"].replace(" ", ""): row["user"] for row in csv.DictReader(file)}
    for run in ("week-1.xml", "week-2.xml"):
        for transfer in ElementTree.parse(tmp_path / run).iterfind(".//{*}CdtTrfTxInf"):
            user = user_of[transfer.findtext(".//{*}IBAN")]
            sent[user] += Decimal(transfer.findtext(".//{*}InstdAmt"))
    assert sent == owed and sent.total() == Decimal("4.50")


@pytest.mark.parametrize("page", [README, ROOT / "docs/library.md"], ids=lambda page: page.name)
def test_python_examples_print_what_their_comments_say(page, capsys):
    source = "".join(blocks_of(page, "python"))
    exec(source, {})
    promised = re.findall(r"^\s*print\(.*  # (.*)$", source, re.MULTILINE)
    assert capsys.readouterr().out.splitlines() == promised != []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, heading in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (heading and heading not in anchors_of(target)):
            broken.append(f"{path}#{heading}")
    assert broken == []


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
