"""Earlier releases, as baselines that run on the same interpreter."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.shared import ROOT

RELEASE_1_0, RELEASE_1_1 = "release 1.0.0", "release 1.1.0"
_COMMITS = {RELEASE_1_0: "7c136ce", RELEASE_1_1: "7e3ff4f"}


@contextmanager
def checked_out(release: str) -> Iterator[Path]:
    """A folder in which `python -m streamauction` runs that release."""
    commit = _COMMITS[release]
    archive = subprocess.run(
        ["git", "archive", commit, "streamauction"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        raise SystemExit(f"this needs a git clone that holds commit {commit}, which is {release}")
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        if not version("aiokafka").startswith("0.14."):  # The only one with which they run.
            install = [sys.executable, "-m", "pip", "install", "--quiet", "--target"]
            subprocess.run([*install, folder, "aiokafka==0.14.*"], check=True)
        yield Path(folder)
