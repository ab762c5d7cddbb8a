"""Topics are changed, lost and restored. The auctioneer carries on rightly, or says why not."""

import pytest

from streamauction.journal.codec import FORMAT_VERSION
from tests.kafka.site import Site, bid, bids, name_on, terms
from tests.support.service import cli, json_lines, wait_until
from tests.support.shared import ROOT


@pytest.fixture
def used(site):
    """One partition, on which `city` has decided `ann`. The auctioneer is stopped."""
    site.create("arrivals", 1)
    service = site.service(terms("city"))
    site.send([bid("city", "ann")])
    site.decisions(1)
    assert service.stop() == 0
    return site


def refusal(site):
    return site.service(wait=False).failure()


def test_it_refuses_a_new_partition_count_under_an_open_campaign(site):
    site.create("arrivals", 1)
    running = site.service(terms("city"))
    site.send([bid("city", "ann")])
    (decision,) = site.decisions(1)
    site.grow_arrivals(3)
    assert "changed from 1 to 3 while the campaign 'city' is open" in running.failure()
    assert "changed from 1 to 3" in refusal(site)

    site.delete("arrivals")
    site.create("arrivals", 1)
    site.service()
    site.send([bid("city", "ann")])
    assert site.decisions(2) == [decision, decision]


def test_closed_campaigns_follow_a_new_partition_count(site):
    site.create("arrivals", 1)
    name = name_on(2, 3)
    service = site.service(terms(name))
    site.send([bid(name, "ann")])
    site.decisions(1)
    site.close_campaign(name)
    site.grow_arrivals(3)
    wait_until(lambda: len(service.events("partition restored")) >= 4)

    site.send([bid(name, "ann"), bid(name, "bob")])
    ann, ann_again, bob = site.decisions(3)
    assert (ann_again, bob["seq"], bob["reason"]) == (ann, 2, "closed")
    reopening = cli("campaign", "open", site.file_of(terms(name, 5)), *site.flags, status=1)
    assert "other terms" in reopening.stderr

    # Its entries now lie in two partitions, which are read again with no state to guide.
    assert service.stop() == 0
    site.delete("state")
    site.delete("arrivals")
    site.create("arrivals", 2)
    site.service()
    site.send([bid(name, "bob"), bid(name, "ann"), bid(name, "cat")])
    *repeated, cat = site.decisions(6)
    assert (repeated, cat["seq"]) == ([ann] * 3 + [bob] * 2, 3)


def test_it_refuses_an_expired_journal(used):
    used.expire("journal", before=1)
    assert "state that is needed has expired" in refusal(used)


def test_it_refuses_a_journal_that_was_deleted_with_its_state(used):
    used.delete("journal")
    used.delete("state")
    assert "state that is needed was deleted" in refusal(used)


def test_it_refuses_to_pass_over_input_that_expired_unread(used):
    used.send([bid("city", "lost")])
    used.expire("arrivals")
    assert "unread input has expired" in refusal(used)


def test_it_refuses_a_later_format(used):
    used.kcat("-P", "-t", used.topic("state"), "-k", "city", "-H", "format=99", given=b"{}")
    assert "has format 99, and this release reads up to 3" in refusal(used)


def test_expired_state_is_built_again_and_input_that_was_read_may_expire(used):
    used.configure("state", cleanup_policy="delete")
    used.expire("state")
    used.expire("arrivals")
    assert used.service().events("rebuilding the state topic")
    used.send([bid("city", "ann")])
    first, second = used.decisions(2)
    assert first == second


def test_a_closed_campaign_whose_history_expired_decides_nobody_again(used):
    service = used.service()
    used.close_campaign("city")
    assert service.stop() == 0
    used.expire("journal")
    service.start()
    used.send([bid("city", "ann")])
    assert "state that is needed has expired" in service.failure()
    assert len(used.read("decisions")) == 1


def test_backup_and_restore_as_the_manual_gives_them(site, tmp_path):
    site.create("arrivals", 2)
    name = name_on(1, 2)
    campaign, arrivals = terms(name, observe=20), bids(name, 100)
    site.service(campaign)
    site.send(arrivals[:60])
    site.decisions(60)
    framing = ["-K", r"\xfe", "-D", r"\xff"]
    copies = [site.consume("journal", "-p", partition, *framing) for partition in range(2)]

    with Site(site.node, tmp_path) as restored:
        restored.create("journal", 2, retention_ms=-1)
        for partition, copy in enumerate(copies):
            target = ["-t", restored.topic("journal"), "-p", partition, "-H", "format=2"]
            restored.kcat("-P", *target, *framing, "-X", "enable.idempotence=true", given=copy)
        restored.service()
        restored.send(arrivals[50:])
        assert restored.decisions(50) == site.offline(campaign, arrivals)[50:]
        cli("verify", *restored.flags)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_records_of_every_released_format_are_still_read(site, version):
    """Never make these files again. A new format gets a new folder."""
    fixture, headers = ROOT / f"tests/fixtures/kafka-{version}", [("format", b"%d" % version)]

    async def load(producer):
        for stream in ("journal", "state"):
            topic, end = site.topic(stream), 0
            for record in json_lines((fixture / f"{stream}.jsonl").read_text()):
                # Where a transaction's marker stood, a record that no reader heeds takes its place.
                fillers = [(" ", "marker")] * (record.get("offset", end) - end)
                for key, value in [*fillers, (record["key"], record["value"])]:
                    await producer.send(topic, value.encode(), key.encode(), 0, headers=headers)
                    end += 1

    site.create("journal", 1)
    site.create("state", 1, cleanup_policy="compact")
    site.create("arrivals", 1)
    site.produce(load)
    site.send(json_lines((fixture / "arrivals.jsonl").read_text()))
    assert not site.service(flags=["--retention-days", 36_500]).events("rebuilding")
    expected = json_lines((fixture / "decisions.jsonl").read_text())
    assert site.decisions(len(expected)) == expected
    cli("verify", "--journal-only", *site.flags)
