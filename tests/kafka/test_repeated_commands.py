"""The group's offsets are lost, so every command is read again."""

import pytest
from aiokafka.protocol.admin import DeleteGroupsRequest

from benchmarks.releases import RELEASE_1_1, checked_out
from streamauction.brokers.kafka.topics import partition_of
from tests.kafka.site import bid, terms
from tests.support.service import wait_until

COMMANDS = [
    {"action": "close"},
    {"action": "open", "terms": terms("c", mechanism="half-marginal", deliver_within="1h")},
    {"action": "void", "user": "ann"},
    {"action": "amend", "changes": {"budget": "1000"}},
    {"action": "pause"},
    {"action": "amend", "changes": {"budget": "100"}},
    {"action": "resume"},
]


@pytest.mark.parametrize(("release", "is_passed_on"), [(None, True), (RELEASE_1_1, False)])
def test_no_command_takes_effect_again(site, release, is_passed_on):
    """They have no `request`. Those sent to the wrong partition are passed on, each time anew."""
    site.create("arrivals", 2)
    site.create("control", 2)
    partition = (partition_of("c", 2) + is_passed_on) % 2
    folder = release and site.enter_context(checked_out(release))
    first = site.service(cwd=folder)
    site.send([command | {"campaign": "c"} for command in COMMANDS], "control", partition)
    site.wait_for("results", len(COMMANDS))
    site.send([bid("c", "ann")])
    site.wait_for("receipts", 1)
    assert first.stop() == 0
    wait_until(lambda: site.member_count() == 0)
    deleting = DeleteGroupsRequest([site.topic("auctioneer")])
    assert site.administer(lambda admin: admin._send_request(deleting)).results[0][1] == 0

    second = site.service()
    rounds = 2 if is_passed_on else 1  # The copies that were passed on before are read too.
    site.wait_for("results", (1 + rounds) * len(COMMANDS))
    site.send(
        [{"action": "amend", "campaign": "c", "changes": {"budget_per_day": "9"}}],
        "control",
        partition,
    )
    results = site.wait_for("results", (1 + rounds) * len(COMMANDS) + 1)[len(COMMANDS) :]
    statuses = [status for result in results for status in result["campaigns"]]
    assert {(s["budget"], s["phase"], s["open_awards"]) for s in statuses} == {
        ("100.00", "deciding", 1)
    }
    assert statuses[-1]["budget_per_day"] == "9.00"
    assert len(second.events("a repeated command")) == rounds * (len(COMMANDS) - 1)
