"""Packages from npm, installed once into the user's cache."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.support.shared import missing


def installed(*packages):
    """The `node_modules` that holds these, each given as NAME@VERSION."""
    npm = shutil.which("npm") or missing(f"{packages[0]} needs npm")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamauction"
    modules = cache / re.sub(r"[@/]", "-", "-".join(packages)).strip("-") / "node_modules"
    if not modules.exists():
        modules.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as draft:
            plainly = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
            subprocess.run([npm, "install", "--prefix", draft, *plainly, *packages], check=True)
            with suppress(OSError):  # Another run may have got there first.
                Path(draft, "node_modules").rename(modules)
    return modules
