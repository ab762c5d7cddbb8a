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

README = ROOT / "README.md"
GUIDE = [ROOT / "docs/programme/guide.md", ROOT / "docs/programme/putting-right.md"]
PAGES = [README, *sorted((ROOT / "docs").rglob("*.md"))]


def commands_of(page):
    """The README's first two blocks install and test, which test_packaging and CI cover."""
    return "".join(blocks_of(page, "sh")[2 if page == README else 0 :])


def follow(pages, folder):
    for name in ("replay", "deploy", "docs", "benchmarks"):
        shutil.copytree(ROOT / name, folder / name)
    script = "".join(map(commands_of, pages))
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
    "page",
    [page for page in PAGES if page not in GUIDE and commands_of(page)],
    ids=lambda p: p.name,
)
def test_a_pages_commands_work(page, tmp_path):
    assert "Traceback" not in follow([page], tmp_path)


def test_no_two_pages_use_one_port():
    """They run side by side."""
    scripts = [commands_of(page) for page in PAGES if page not in GUIDE[1:]]
    ports = Counter(port for script in scripts for port in set(re.findall(r"\b1\d{4}\b", script)))
    assert ports and [port for port, pages in ports.items() if pages > 1] == []


def test_the_guide_leads_to_a_noise_map_and_to_bank_files_that_match_the_books(tmp_path):
    def table(name):
        return list(csv.DictReader((tmp_path / name).read_text("utf-8-sig").splitlines()))

    printed = follow(GUIDE, tmp_path).splitlines()
    promised = "".join(block for page in GUIDE for block in blocks_of(page, "text")).splitlines()
    assert [line for line in promised if line not in printed] == []
    assert not [line for line in printed if line.startswith("Traceback")]

    cells = {reading["cell"] for reading in table("readings.csv")}
    noise_map = (tmp_path / "noise-map.html").read_text()
    assert len(cells) >= 4 and all(cell in noise_map for cell in cells)

    owed, sent = Counter(), Counter()
    for decision in table("ledger.csv"):
        owed[decision["user"]] += Decimal(decision["payment"] or 0)
    user_of = {row["iban"].replace(" ", ""): row["user"] for row in table("payees.csv")}
    for run in ("week-1.xml", "week-2.xml"):
        for transfer in ElementTree.parse(tmp_path / run).iterfind(".//{*}CdtTrfTxInf"):
            user = user_of[transfer.findtext(".//{*}IBAN")]
            sent[user] += Decimal(transfer.findtext(".//{*}InstdAmt"))
    ann, bob = user_of["DE89370400440532013000"], user_of["NL91ABNA0417164300"]
    assert len(owed) == 2 and sent == owed + Counter({ann: 6})
    assert {row["user"]: row["owed"] for row in table("statement.csv")} == {
        ann: "0.00",
        bob: "-1.00",
    }
    assert not [file for file in (tmp_path / "books").iterdir() if b"Ann Ex" in file.read_bytes()]


def test_python_examples_print_what_their_comments_say(capsys):
    source = "".join(blocks_of(ROOT / "docs/connecting/library.md", "python"))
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
