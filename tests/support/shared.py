"""Reference markets and GPS tracks that lie beside the checkout and may not be committed."""

import os
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SHARED = ROOT.parent / "shared"


def missing(reason):
    """Skip for want of something, except in CI, where nothing may skip."""
    if os.environ.get("CI"):
        pytest.fail(f"{reason}, and no test may skip in CI")
    pytest.skip(reason)


def shared_path(relative):
    path = SHARED / relative
    if not path.exists():
        missing(f"the reference data {relative} is not beside the checkout")
    return path
