"""The first release starts campaigns, and this one finishes them with that release's clients."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.releases import RELEASE_1_0
from tests.kafka.site import Site, bids, terms
from tests.support.releases import earlier
from tests.support.service import Service, cli, json_lines, wait_until

# After 20 bids each, they are deciding, observing and collecting, and the last one is closed.
CAMPAIGNS = [
    terms("deciding", observe=8),
    terms("observing", observe=30),
    terms("adaptive", mechanism="adaptive", expected_arrivals=40, budget="60.00"),
    terms("sealed", mechanism="smart"),
    terms("closed"),
]
ONLINE = ["deciding", "observing", "adaptive", "closed"]


@pytest.fixture(scope="module")
def release():
    with earlier(RELEASE_1_0) as folder:
        yield folder


class Deployment:
    def __init__(self, site, release):
        self.site, self.release = site, release
        self.files = {campaign["campaign"]: site.file_of(campaign) for campaign in CAMPAIGNS}

    def service(self, folder, *, old, wait=True):
        opening = [f"--campaign={file}" for file in self.files.values()]
        cwd = self.release if old else None
        service = Service(self.site.folder / folder, *self.site.flags, *opening, cwd=cwd)
        return self.site.enter_context(service.start(wait))

    def old_cli(self, *arguments, **options):
        return cli(*arguments, cwd=self.release, **options)

    def bid(self, start, stop, decision_count=0):
        """The old gateway's answers, and what the old payer then hears."""
        site, script = self.site, Path(__file__).with_name("old_client.py").read_text()
        trace = site.file_of(*bids("sealed", stop)[start:], suffix=".jsonl")
        if not decision_count:
            self.old_cli("replay", trace, "--to", site.node.url, *site.flags[2:], "--no-wait")
        output = subprocess.check_output(
            [sys.executable, "-c", script, site.node.url, site.prefix, str(decision_count)],
            input=json.dumps([bid for name in ONLINE for bid in bids(name, stop)[start:]]).encode(),
            cwd=self.release,
            timeout=180,
        )
        package, answers, heard = json.loads(output)
        assert Path(package).is_relative_to(self.release.resolve())
        return answers, heard

    def close(self, name):
        self.old_cli("campaign", "close", name, *self.site.flags)

    def as_the_first_release_decides(self, name):
        trace = self.site.file_of(*bids(name, 40), suffix=".jsonl")
        return json_lines(self.old_cli("replay", trace, "--campaign", self.files[name]).stdout)


@pytest.mark.parametrize("broker", ["mosquitto", "kafka"])
def test_campaigns_go_on_as_if_nothing_had_changed(request, tmp_path, release, broker):
    with Site(request.getfixturevalue(broker), tmp_path) as site:
        deployment = Deployment(site, release)
        old = deployment.service("first", old=True)
        before, _ = deployment.bid(0, 20)
        deployment.close("closed")
        if broker == "kafka":
            new = deployment.service("second", old=False)
            wait_until(lambda: len(new.events("partition restored")) >= 2)
            deployment.bid(15, 25)
            assert new.stop() == 0
            assert "has format 3, and this release reads up to 1; upgrade" in old.failure()
        old.kill()

        new = deployment.service("first", old=False)
        deployment.bid(10, 40)
        deployment.close("sealed")
        answers, heard = deployment.bid(0, 40, decision_count=200)
        assert all(decision in answers for decision in before)
        assert all(decision in heard for decision in answers)
        for name in ("deciding", "observing", "adaptive", "sealed"):
            own = [decision for decision in heard if decision["campaign"] == name]
            assert own == deployment.as_the_first_release_decides(name)
        late = [decision["reason"] for decision in heard if decision["campaign"] == "closed"][20:]
        assert late == ["closed"] * 20
        assert new.stop() == 0

        books = [*site.flags, "--data", new.data]
        assert cli("verify", *books).stdout.count("all 40 decisions confirmed") == 5
        assert "upgrade streamauction" in deployment.old_cli("ledger", *books, status=1).stderr
