"""The generated files are current, and the official parser accepts the document."""

import copy
import json
import os
import subprocess
import sys
from pathlib import Path

from tests.api.published import API, DOCUMENT
from tests.support.npm import installed
from tests.support.service import json_lines


def test_the_committed_files_are_current(tmp_path):
    def contents(folder):
        return {path.relative_to(folder): path.read_text() for path in folder.rglob("*.json")}

    subprocess.run([sys.executable, API / "generate.py", tmp_path], check=True)
    assert contents(API) == contents(tmp_path), "run: python docs/api/generate.py"


def test_the_official_parser_accepts_the_document_and_rejects_a_broken_one(tmp_path):
    broken = copy.deepcopy(DOCUMENT)
    broken["operations"]["mqtt_decisions"]["action"] = "publish"
    (tmp_path / "broken.json").write_text(json.dumps(broken))
    script = Path(__file__).with_name("parse.cjs")
    printed = subprocess.check_output(
        ["node", script, API / "asyncapi.json", tmp_path / "broken.json"],
        env=os.environ | {"NODE_PATH": str(installed("@asyncapi/parser@3.6.6"))},
        text=True,
    )
    ours, other = json_lines(printed)
    assert ours == {"channels": len(DOCUMENT["channels"]), "problems": []}
    assert other["channels"] is None and "mqtt_decisions.action" in other["problems"][0]
