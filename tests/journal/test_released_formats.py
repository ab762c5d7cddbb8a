"""Journals that earlier releases wrote. Add one for each new format, and never change one.

Each holds a campaign in every phase after 14 of its 30 arrivals, and one decision still unsent.
"""

import json
import shutil

import pytest

from tests.support.commands import invoke
from tests.support.rig import Rig
from tests.support.service import json_lines
from tests.support.shared import ROOT


@pytest.mark.parametrize("version", [1])
async def test_it_opens_whole_and_goes_on(tmp_path, mosquitto, version):
    fixture, rig = ROOT / f"tests/fixtures/sqlite-{version}", Rig(tmp_path, mosquitto.url)
    rig.service.data.mkdir()
    shutil.copy(fixture / "journal.sqlite", rig.service.data)
    data = ["--data", rig.service.data]
    booked = json.loads((fixture / "ledger.json").read_text())
    rows = json.loads(invoke("ledger", "--format", "json", *data).stdout)
    assert [{key: row[key] for key in booked[0]} for row in rows] == booked

    async with rig.wire(gateway="blocked") as wire:
        with rig:
            unsent = json.loads(await wire.next())
            answers = json_lines(rig.feed(fixture / "arrivals.jsonl", "--no-wait").stdout)
            rig.cli("campaign", "close", "collecting")
    assert (unsent["campaign"], unsent["seq"]) == ("halves", 15)
    outcomes = {(answer["id"], answer["seq"], answer["payment"]) for answer in answers}
    assert outcomes > {(row["id"], row["seq"], row["payment"]) for row in booked}
    for campaign in ("deciding", "observing", "halves", "collecting", "closed"):
        assert "all 30 decisions confirmed" in invoke("verify", campaign, *data).stdout
    adaptive = [answer for answer in answers if answer["campaign"] == "adaptive"]
    assert [answer["seq"] for answer in adaptive] == list(range(1, 31))
    assert sum(float(answer["payment"] or 0) for answer in adaptive) <= 200
