"""Release 1.1.0 leaves awards open, and this one finishes them with that release's clients."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.releases import RELEASE_1_1
from tests.kafka.site import Site, bids, terms
from tests.support.commands import invoke
from tests.support.releases import earlier
from tests.support.service import Service, cli, json_lines

ON_DELIVERY = {"deliver_within": "1h", "limits": {"held_per_gateway": "900"}}
CAMPAIGNS = [
    terms("smart", observe=3, **ON_DELIVERY),
    terms("halves", mechanism="half-marginal", budget="30", **ON_DELIVERY),
    terms("tariff", mechanism="tariff", refill="6h", budget_per_day="500", **ON_DELIVERY),
]
BIDS = [b | {"bid": "0.50"} for each in CAMPAIGNS for b in bids(each["campaign"], 12)]
EARLY, LATER = BIDS[0::2], BIDS[1::2]


@pytest.fixture(scope="module")
def release():
    with earlier(RELEASE_1_1) as folder:
        yield folder


def delivery(bid):
    return {name: bid[name] for name in ("campaign", "user", "tasks")}


@pytest.mark.parametrize("broker", ["mosquitto", "kafka"])
def test_open_awards_are_paid_after_the_upgrade(request, tmp_path, release, broker):
    def old_clients(lines, decision_count=0):
        script = Path(__file__).with_name("old_rider.py").read_text()
        command = [sys.executable, "-c", script, site.node.url, site.prefix, str(decision_count)]
        given = json.dumps(lines).encode()
        package, *lists = json.loads(
            subprocess.check_output(command, input=given, cwd=release, timeout=180)
        )
        assert Path(package).is_relative_to(release.resolve())
        return lists

    with Site(request.getfixturevalue(broker), tmp_path) as site:
        files = [site.file_of(campaign) for campaign in CAMPAIGNS]
        options = [*site.flags, *(f"--campaign={file}" for file in files)]
        with Service(tmp_path / "service", *options, cwd=release):
            first, _, _ = old_clients(EARLY)
        awards = [answer for answer in first if answer["type"] == "award"]
        assert {award["campaign"] for award in awards} == {"smart", "halves", "tariff"}

        new = site.enter_context(Service(tmp_path / "service", *options))
        files[2].write_text(json.dumps(CAMPAIGNS[2] | {"tasks": CAMPAIGNS[2]["tasks"] | {"a": 1}}))
        invoke("campaign", "apply", files[2], *site.flags)
        lines = [*EARLY, *LATER, *map(delivery, BIDS)]
        answers, announced, heard = old_clients(lines, decision_count=len(BIDS))
        assert answers[: len(EARLY)] == first
        decisions = {decision["id"]: decision for decision in answers[len(BIDS) :]}
        assert {decision["id"]: decision for decision in heard} == decisions
        assert [decisions[award["id"]]["payment"] for award in awards] == [
            award["payment"] for award in awards
        ]
        assert [len(each["tasks"]) for each in announced] == [40, 40, 41]
        closed = cli("campaign", "close", "tariff", "--json", *site.flags, cwd=release)
        assert json.loads(closed.stdout)["phase"] == "closed"
        assert new.stop() == 0

        books = [*site.flags, "--data", new.data]
        assert invoke("verify", *books).stdout.count("all 12 decisions confirmed") == 3
        trace = tmp_path / "trace.jsonl"
        trace.write_text(invoke("ledger", "halves", "--format", "trace", *books).stdout)
        as_before = json_lines(cli("replay", trace, "--campaign", files[1], cwd=release).stdout)
        assert as_before == [decision for decision in heard if decision["campaign"] == "halves"]
