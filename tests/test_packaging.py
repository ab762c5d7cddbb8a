"""The demos, installed in each way that a user would install it, and run outside the checkout."""

import json
import shutil
import subprocess
import sys
from urllib.request import Request, urlopen

import pytest

from tests.support.demo import link_in, phone_demo
from tests.support.docs import blocks_of
from tests.support.shared import ROOT

pytestmark = [pytest.mark.xdist_group("packaging"), pytest.mark.timeout(500)]
DONE = "The payer received every decision once"


def run(*command, folder):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """A repository that holds the working tree, in which the README's first command has run."""
    folder = tmp_path_factory.mktemp("packaging") / "clone"
    unwanted = shutil.ignore_patterns(".*", "__pycache__", "streamauction-data")
    shutil.copytree(ROOT, folder, ignore=unwanted)
    run("git", "init", "--quiet", folder=folder)
    run("git", "add", ".", folder=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-qm", "Test", folder=folder)
    assert DONE in run("bash", "-ec", blocks_of(ROOT / "README.md", "sh")[0], folder=folder)
    return folder


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_demos_run_outside_the_checkout(clone, tmp_path, source):
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, clone, folder=tmp_path)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        requirement = f"git+{clone.as_uri()}"
    programs = clone / ".venv/bin"
    run(programs / "pip", "uninstall", "--yes", "streamauction", folder=tmp_path)
    run(programs / "pip", "install", requirement, folder=tmp_path)
    assert DONE in run(programs / "streamauction", "demo", folder=tmp_path)
    with phone_demo(programs / "streamauction", cwd=tmp_path) as words:
        address, token = link_in(words).split("#")
        page = [*(ROOT / "streamauction/gateway/static").iterdir()]
        for file in [*page, ROOT / "streamauction/web/static/map.js"]:
            with urlopen(address + file.name.removesuffix("index.html")) as answer:
                assert answer.read() == file.read_bytes()
        with urlopen(
            Request(f"{address}v1/me", headers={"Authorization": f"Bearer {token}"})
        ) as me:
            assert json.load(me)["earned"] == {}
        export = words[words.index("export") - 1 : words.index("map.html") + 1]
        run(programs / "streamauction", *export, folder=tmp_path)


def test_ci_runs_the_readmes_test_command():
    assert blocks_of(ROOT / "README.md", "sh")[1].strip() in (ROOT / ".ci/run").read_text().split(
        "\n"
    )
