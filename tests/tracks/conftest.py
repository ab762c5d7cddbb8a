import json
from types import SimpleNamespace

import pytest
from click.testing import CliRunner

from streamauction.cli.main import main


@pytest.fixture
def run_import(tmp_path):
    """Imports a path, or content that it first saves as a file."""

    def run(source, *flags):
        if isinstance(source, str | bytes):
            content, source = source, tmp_path / "tracks.txt"
            source.write_bytes(content.encode() if isinstance(content, str) else content)
        out = tmp_path / "out"
        arguments = ["import", str(source), "--out", str(out), *flags]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        run = SimpleNamespace(failed=bool(result.exit_code), said=result.output, out=out)
        if not run.failed:
            lines = (out / "arrivals.jsonl").read_bytes().splitlines()
            run.arrivals = [json.loads(line) for line in lines]
            run.campaign = json.loads((out / "campaign.json").read_bytes())
        return run

    return run
