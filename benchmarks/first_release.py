"""The first release, as a baseline that runs on the same interpreter and libraries."""

import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.shared import ROOT

NAME = "release 1.0.0"
_COMMIT = "7c136ce"


@contextmanager
def first_release() -> Iterator[Path]:
    """A folder in which `python -m streamauction` runs that release."""
    archive = subprocess.run(
        ["git", "archive", _COMMIT, "streamauction"], cwd=ROOT, capture_output=True
    )
    if archive.returncode:
        raise SystemExit(f"this needs a git clone that holds commit {_COMMIT}, which is {NAME}")
    with TemporaryDirectory() as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)
