import hashlib
import json
from collections import Counter
from itertools import islice
from statistics import mean, median

import pytest
from click.testing import CliRunner

from streamauction.cli.main import main
from streamauction.places.cells import common_resolution
from streamauction.replay.campaign_file import read_campaign
from streamauction.replay.generate import city, uniform
from streamauction.replay.trace_reader import read_trace
from tests.support.commands import invoke
from tests.support.shared import ROOT


def generate(folder, *arguments):
    return CliRunner().invoke(main, ["generate", *arguments, "--out", str(folder)])


@pytest.mark.parametrize(
    ("kind", "digest"), [("uniform", "9ee4c7aec1b96eee"), ("city", "baf8f2bec1150fc2")]
)
def test_a_seed_gives_the_same_bytes_in_every_release(tmp_path, kind, digest):
    def digest_of(seed):
        assert generate(tmp_path, kind, "--seed", seed, "--arrivals", "50").exit_code == 0
        files = (tmp_path / name for name in ("campaign.json", "arrivals.jsonl"))
        return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]

    assert digest_of("1") == digest != digest_of("2")


def test_the_files_hold_what_the_library_makes(tmp_path):
    generate(tmp_path, "city", "--arrivals", "20", "--cells", "100", "--name", "x")
    campaign, arrivals = city(name="x", arrivals=20, cells=100)
    assert read_campaign(tmp_path / "campaign.json") == campaign
    assert [arrival for _, arrival in read_trace(tmp_path / "arrivals.jsonl")] == list(arrivals)


def test_uniform_follows_its_parameters():
    campaign, arrivals = uniform(users=500, tasks=40, share=0.25, values=(30, 50), bids=(5, "9.50"))
    arrivals = list(arrivals)
    assert len(arrivals) == campaign.expected_arrivals == 500
    assert 30 <= min(campaign.tasks.values()) < max(campaign.tasks.values()) <= 50
    assert 5 <= min(a.bid for a in arrivals) < 5.1 < 9.4 < max(a.bid for a in arrivals) <= 9.5
    assert {len(set(arrival.tasks)) for arrival in arrivals} == {10}
    offers = Counter(task for arrival in arrivals for task in arrival.tasks)
    assert offers.keys() == campaign.tasks.keys()
    assert 85 < min(offers.values()) < max(offers.values()) < 165


def test_a_city_has_busy_roads_and_quiet_outskirts():
    campaign, arrivals = city(arrivals=1000, cells=1200)
    arrivals = list(arrivals)
    visits = Counter(cell for arrival in arrivals for cell in arrival.tasks)
    assert (len(campaign.tasks), common_resolution(list(campaign.tasks))) == (1200, 9)
    assert visits.keys() < campaign.tasks.keys()
    assert 15 < mean(len(arrival.tasks) for arrival in arrivals) < 20
    assert max(visits.values()) > 10 * median(visits.values())
    assert [a.time for a in arrivals] == sorted(a.time for a in arrivals)
    assert 0.45 < median(float(a.bid) / (len(a.tasks) * 0.34) for a in arrivals) < 0.55


def test_arrivals_are_made_as_they_are_needed_even_in_a_city_of_one_cell():
    campaign, arrivals = city(arrivals=10**12, cells=1)
    assert [arrival.tasks for arrival in islice(arrivals, 2)] == [list(campaign.tasks)] * 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("uniform --share 0", "share"),
        ("uniform --share nan", "share"),
        ("uniform --bids 9 5", "lower amount first"),
        ("uniform --values x 5", "values: must be a decimal"),
        ("uniform --tasks 100000", "lower the share"),
        ("city --cells 1000001", "1,000,000 tasks"),
        ("city --cost-per-km -1", "cost of a kilometre"),
    ],
)
def test_a_bad_setting_writes_nothing(tmp_path, arguments, cause):
    result = generate(tmp_path, *arguments.split())
    assert (result.exit_code, list(tmp_path.iterdir())) == (1, [])
    assert cause in result.stderr


@pytest.mark.parametrize(
    "command",
    [
        ["generate", "uniform"],
        ["generate", "city", "--arrivals", "20", "--cells", "50"],
        ["generate", "city", "--arrivals", "20", "--cells", "50", "--refill", "6h"],
        ["import", ROOT / "replay/tracks/phones.csv", "--refill", "6h"],
    ],
)
def test_an_edition_is_written_only_when_asked_for_and_changes_nothing_else(tmp_path, command):
    old, new = tmp_path / "old", tmp_path / "new"
    invoke(*command, "--out", old)
    invoke(*command, "--out", new, "--edition", 2)
    old_terms, new_terms = (json.loads((out / "campaign.json").read_text()) for out in (old, new))
    assert "edition" not in old_terms
    assert new_terms == old_terms | {"edition": 2}
    assert (old / "arrivals.jsonl").read_bytes() == (new / "arrivals.jsonl").read_bytes()
