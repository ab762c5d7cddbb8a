"""Journals that releases wrote. Add one for each new format, and never change one.

That of format 1 holds a campaign in every phase after 14 of its 30 arrivals, and one decision
still unsent. tests/fixtures/make.py describes the later ones.
"""

import json
import shutil
from contextlib import closing
from typing import get_args

import pytest

from streamauction.auction.events import Event
from streamauction.auction.state import Snapshot
from streamauction.journal.codec import FORMAT_VERSION
from streamauction.journal.store import Journal
from tests.support.commands import invoke
from tests.support.rig import Rig
from tests.support.service import json_lines
from tests.support.shared import ROOT

FIXTURES = ROOT / "tests/fixtures"


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
async def test_it_opens_whole_and_goes_on(tmp_path, mosquitto, version):
    fixture = FIXTURES / f"sqlite-{version}"
    rig = Rig(tmp_path, mosquitto.url, "--retention-days", 36_500)
    rig.service.data.mkdir()
    shutil.copy(fixture / "journal.sqlite", rig.service.data)
    data = ["--data", rig.service.data]
    booked = json.loads((fixture / "ledger.json").read_text())
    rows = json.loads(invoke("ledger", "--format", "json", *data).stdout)
    assert [{key: row[key] for key in booked[0]} for row in rows] == booked
    if version == 1:
        await assert_format_1_goes_on(rig, fixture, booked)
        return

    expected = json_lines((fixture / "decisions.jsonl").read_text())
    async with rig.wire(gateway="north") as wire:
        with rig:
            await wire.send(*(fixture / "arrivals.jsonl").read_bytes().splitlines())
            answers = [json.loads(await wire.next()) for _ in expected]
    assert sorted(answers, key=lambda answer: (answer["campaign"], answer["seq"])) == expected
    invoke("verify", *data)


async def assert_format_1_goes_on(rig, fixture, booked):
    data = ["--data", rig.service.data]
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


def test_the_latest_has_every_kind_of_event_and_a_snapshot_of_every_rule(tmp_path):
    shutil.copy(FIXTURES / f"sqlite-{FORMAT_VERSION}/journal.sqlite", tmp_path)
    with closing(Journal.read_only(tmp_path)) as journal:
        kinds = {type(event) for name in journal.campaigns() for event in journal.events(name)}
        origins = [journal.recovery(name)[0] for name in journal.campaigns()]
    snapshots = [origin for origin in origins if isinstance(origin, Snapshot)]
    assert kinds == set(get_args(Event))
    assert len({snapshot.settings.mechanism for snapshot in snapshots}) == 8
    with_awards = {snapshot.campaign for snapshot in snapshots if snapshot.live.awards}
    assert with_awards == {"delivery", "refill", "tariff", "edition-2"}
