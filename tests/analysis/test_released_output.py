"""Without the terms that came later, `replay` prints what release 1.0 printed, byte for byte."""

import json
from hashlib import sha256

import pytest

from tests.support.shared import ROOT, shared_path

# Each starts the SHA-256 of what commit 7c136ce printed for the traces in that folder.
DIGESTS = json.loads((ROOT / "tests/fixtures/replay-1/digests.json").read_text())


@pytest.mark.parametrize("case", DIGESTS)
def test_the_output_is_the_same(run, case):
    market, mechanism, *flags = case.split()
    digest = sha256()
    for trace in sorted(shared_path(f"markets/{market}").rglob("arrivals.jsonl")):
        digest.update(run("replay", trace, "--mechanism", mechanism, *flags).stdout_bytes)
    assert digest.hexdigest()[:16] == DIGESTS[case]
