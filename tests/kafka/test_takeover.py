"""Instances die, freeze and join, and a read_committed payer still sees each decision once."""

import asyncio
import random
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from streamauction.brokers.kafka.journal.checkpoints import TAIL_BYTES
from tests.kafka.site import bid, bids, frozen, name_on, terms
from tests.support.service import wait_until


@contextmanager
def stream_of_bids(site, names):
    """Bids flow for as long as the block lasts. Yields those sent, by campaign."""
    sent = {name: [] for name in names}
    supply = {name: bids(name, 6000) for name in names}
    flowing = True

    async def flow(producer):
        for start in range(0, 6000, 3):
            if not flowing and start:
                return
            for name in names:
                sent[name] += supply[name][start : start + 3]
            await site.send_with(producer, [each for name in names for each in sent[name][-3:]])
            await asyncio.sleep(0.02)

    with ThreadPoolExecutor() as pool:
        sending = pool.submit(site.produce, flow)
        try:
            yield sent
        finally:
            flowing = False
        sending.result()


def assert_as_offline(site, campaigns, sent):
    expected = [d for c in campaigns for d in site.offline(c, sent[c["campaign"]])]
    assert site.decisions(len(expected)) == sorted(expected, key=lambda d: d["campaign"])


def one_a_partition(site):
    site.create("arrivals", 2)
    return [terms(name_on(partition, 2), observe=50) for partition in range(2)]


def test_sigkill_and_sigterm_in_mid_stream(site):
    campaigns = one_a_partition(site)
    service, draw = site.service(*campaigns), random.Random(1)
    with stream_of_bids(site, [campaign["campaign"] for campaign in campaigns]) as sent:
        for round_number in range(4):
            wait_until(lambda: service.metric("decisions_total"))
            time.sleep(draw.uniform(0, 0.2))
            if round_number % 2:
                service.kill()
            else:
                assert service.stop() == 0
                assert "Traceback" not in service.log
            service.start()
    assert_as_offline(site, campaigns, sent)


def test_sigkill_while_the_reference_set_is_built_and_takeover_on_an_empty_disk(site):
    site.create("arrivals", 1)
    campaign = terms("city", 6000, observe=1800)
    arrivals = bids("city", 2000, 6000, offered=30)
    first = site.service(campaign)
    with ThreadPoolExecutor() as pool:
        pool.submit(site.send, arrivals)
        wait_until(lambda: '"building"' in first.log)
        first.kill()
    assert '"deciding"' not in first.log

    assert site.service().events("campaign resumed")[0]["phase"] == "building"
    assert_as_offline(site, [campaign], {"city": arrivals})


def test_an_instance_is_frozen_replaced_and_woken(site):
    campaigns = one_a_partition(site)
    sleeper = site.service(*campaigns)
    with stream_of_bids(site, [campaign["campaign"] for campaign in campaigns]) as sent:
        site.wait_for("decisions", 20)
        with frozen(sleeper):
            heir = site.service()
            assert heir.events("partitions assigned")[0]["partitions"] == [0, 1]
            wait_until(lambda: heir.metric("decisions_total"))
        wait_until(lambda: len(sleeper.events("partition restored")) >= 3)
    assert_as_offline(site, campaigns, sent)

    assert sleeper.wait_for("took us for dead")["next_session_s"] == 12
    # The heir kept one partition all along, and the sleeper never fenced it there.
    (regained,) = sleeper.events("partitions assigned")[-1]["partitions"]
    restored = [event["partition"] for event in heir.events("partition restored")]
    assert restored.count(1 - regained) == 1


def test_an_idle_instance_that_wakes_learns_what_its_stand_in_did(site):
    site.create("arrivals", 1)
    sleeper = site.service()
    with frozen(sleeper):
        # This leaves no input by which the sleeper could notice it.
        assert site.service(terms("city")).stop() == 0
    assert sleeper.wait_for("campaign resumed")["campaign"] == "city"


def test_a_second_instance_joins_during_a_restore(site):
    campaigns = one_a_partition(site)
    sent = {campaign["campaign"]: bids(campaign["campaign"], 6000) for campaign in campaigns}
    first = site.service(*campaigns)
    site.send([each for arrivals in sent.values() for each in arrivals[:5000]])
    site.wait_for("decisions", 10_000)
    assert first.stop() == 0
    site.send([each for arrivals in sent.values() for each in arrivals[5000:]])

    first.start(wait=False).wait_for("partitions assigned")
    with frozen(first):  # It holds the restore open until the second is at the door.
        assert not first.events("ready", exactly=True)
        second = site.service(wait=False)
        wait_until(lambda: site.member_count() == 2 or second.events("partitions assigned"))

    assert_as_offline(site, campaigns, sent)
    wait_until(lambda: first.get("readyz")[0] == second.get("readyz")[0] == 200)
    assert first.events("partition restored") and second.events("partition restored")


def test_a_takeover_skips_closed_history_even_behind_an_old_open_campaign(site):
    site.create("arrivals", 1)
    old, arrivals = terms("old", observe=20), bids("old", 100)
    # Its terms alone are more dead history than is allowed, and take several records.
    gone = terms("gone") | {"tasks": {f"{number:0250}": "1.00" for number in range(20_000)}}
    service = site.service(old)
    site.send(arrivals[:50])
    site.send([{"action": "open", "campaign": "gone", "terms": gone}], "control")
    site.wait_for("results", 1)
    site.send([bid("gone", "ann")])
    site.decisions(51)
    site.close_campaign("gone")
    assert len(site.consume("journal")) > 4 * TAIL_BYTES
    assert service.stop() == 0

    assert site.service().events("partition restored")[0]["journal_bytes"] < TAIL_BYTES
    site.send([*arrivals[50:], bid("gone", "ann"), bid("gone", "late")])
    first, repeat, late, *decisions = site.decisions(103)
    assert (repeat, late["seq"], late["reason"]) == (first, 2, "closed")
    assert decisions == site.offline(old, arrivals)
