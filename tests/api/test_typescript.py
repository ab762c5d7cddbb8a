"""The schemas give TypeScript that takes valid messages under `--strict`, and refuses others."""

import json
import subprocess

from tests.api.published import API, validator_of
from tests.support.npm import installed

WHO = {"campaign": "c", "user": "ann"}
TERMS = {"campaign": "c", "currency": "EUR", "mechanism": "tariff", "refill": "6h"}
TERMS |= {"tasks": {"park": "3.00"}, "deliver_within": "2h", "limits": {"tasks_per_bid": 3}}
DECISION = {"type": "decision", "id": "6f1c1c0e-1d2b-5c3a-8e4f-0a1b2c3d4e5f", **WHO, "seq": 1}
DECISION |= {"currency": "EUR"}
VALID = [
    ("arrival", WHO | {"bid": "1.50", "tasks": ["park"]}),
    ("arrival", WHO | {"bid": 2, "offer": "trip", "route": [[-8.6, 41.1], {"lon": 8, "lat": 4}]}),
    ("arrival", WHO | {"bid": 2, "route": [[-8.6, 41.1, 120]], "tasks": None, "note": "ours"}),
    ("delivery", WHO | {"type": "delivery", "tasks": []}),
    ("quote", {"type": "quote", "campaign": "c", "tasks": ["park"]}),
    ("campaign", TERMS),
    ("command", {"action": "open", "terms": TERMS}),
    ("command", {"action": "amend", "campaign": "c", "changes": {"budget": "9"}}),
    ("resend", {"campaign": "c", "from_seq": 1}),
    ("decision", DECISION | {"accepted": True, "payment": "1.00", "reason": "selected"}),
    ("decision", DECISION | {"accepted": False, "payment": None, "reason": "closed"}),
]
INVALID = [
    ("arrival", WHO | {"bid": "1.50"}),
    ("arrival", WHO | {"bid": "1.50", "tasks": "park"}),
    ("arrival", WHO | {"bid": "1.50", "tasks": None}),
    ("campaign", TERMS | {"mechanism": "guess"}),
]


def test_they_compile_strictly(tmp_path):
    tools = installed("json-schema-to-typescript@16.0.0", "typescript@7.1.2") / ".bin"
    subprocess.run([tools / "json2ts", "-i", API / "schemas", "-o", tmp_path], check=True)
    lines = []
    for number, (name, message) in enumerate(VALID + INVALID):
        is_valid = number < len(VALID)
        assert validator_of(name).is_valid(message) == is_valid
        lines += ["// @ts-expect-error"] * (not is_valid)
        kind = f'import("./{name}").{name.title()}'
        lines.append(f"export const m{number}: {kind} = {json.dumps(message)};")
    (tmp_path / "use.ts").write_text("\n".join(lines))
    command = [tools / "tsc", "--strict", "--noEmit", *sorted(tmp_path.glob("*.ts"))]
    compiled = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (compiled.returncode, compiled.stdout) == (0, "")
