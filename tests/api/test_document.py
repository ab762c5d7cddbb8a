"""The generated files are current, and the official parser accepts the document."""

import copy
import json
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.api.published import API, DOCUMENT
from tests.support.service import json_lines
from tests.support.shared import missing

PARSER_VERSION = "3.6.6"


def installed_parser():
    npm = shutil.which("npm") or missing("the AsyncAPI parser needs npm")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamauction"
    modules = cache / f"asyncapi-parser-{PARSER_VERSION}" / "node_modules"
    if not modules.exists():
        modules.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as draft:
            plainly = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
            package = f"@asyncapi/parser@{PARSER_VERSION}"
            subprocess.run([npm, "install", "--prefix", draft, *plainly, package], check=True)
            with suppress(OSError):  # Another run may have got there first.
                Path(draft, "node_modules").rename(modules)
    return modules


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
        env=os.environ | {"NODE_PATH": str(installed_parser())},
        text=True,
    )
    ours, other = json_lines(printed)
    assert ours == {"channels": len(DOCUMENT["channels"]), "problems": []}
    assert other["channels"] is None and "mqtt_decisions.action" in other["problems"][0]
