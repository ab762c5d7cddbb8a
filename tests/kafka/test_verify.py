"""`verify` holds the decisions topic to the journal."""

import json

import pytest

from tests.kafka.site import Site, bids, terms
from tests.kafka.test_takeover import stream_of_bids
from tests.support.service import cli

pytestmark = pytest.mark.xdist_group("kafka-verify")


@pytest.fixture(scope="module")
def served(kafka, tmp_path_factory):
    """A journal of four decisions, and their bytes."""
    with Site(kafka, tmp_path_factory.mktemp("verify")) as site:
        site.create("arrivals", 1)
        service = site.service(terms("city"))
        site.send(bids("city", 4))
        site.decisions(4)
        assert service.stop() == 0
        yield site, site.consume("decisions").splitlines()


def altered(body, **changes):
    return json.dumps(json.loads(body) | changes).encode()


CASES = {
    "repeats": (lambda d: d + d[1:2], 0, "all 4 decisions confirmed"),
    "torn": (lambda d: [*d, altered(d[3], seq=5)], 1, "has seq 5, which the journal lacks"),
    "twice": (lambda d: [altered(d[2], user="eve"), *d], 1, "has seq 3 more than once"),
    "other": (lambda d: [*d[:3], altered(d[3], user="eve")], 1, "has seq 4 otherwise"),
    "gap": (lambda d: d[:1] + d[2:], 1, "lacks seq 2"),
    "end": (lambda d: d[:2], 1, "lacks seq 3, 4"),
    "unknown": (lambda d: [*d, altered(d[0], campaign="town")], 1, "town: FAILED"),
    "expired": (lambda d: d[2:], 0, "lacks the first 2"),
    "noise": (lambda d: [*d, b"\xff"], 0, "1 records that are no decisions"),
}


@pytest.mark.parametrize(("change", "status", "words"), CASES.values(), ids=CASES)
def test_it_names_what_differs(served, change, status, words):
    site, decisions = served
    site.delete("decisions")
    site.create("decisions", 1)
    site.kcat(
        "-P", "-t", site.topic("decisions"), "-k", "city", given=b"\n".join(change(decisions))
    )
    done = cli("verify", *site.flags, status=status)
    assert words in done.stdout + done.stderr
    if words.startswith("lacks seq"):
        cli("verify", "city", *site.flags, status=1)
        cli("verify", "--journal-only", *site.flags)


def test_decisions_that_are_made_meanwhile_are_no_difference(site):
    site.create("arrivals", 1)
    site.service(terms("city"))
    with stream_of_bids(site, ["city"]):
        site.wait_for("decisions", 10)
        assert not cli("verify", *site.flags).stderr
