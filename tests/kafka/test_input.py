"""Whatever other people's clients write is answered, and stops no partition."""

import asyncio
import json
import os
import time

import pytest

from streamauction import Arrival
from streamauction.brokers.kafka.topics import partition_of
from streamauction.client import BrokerSettings, Gateway
from tests.kafka.site import bid, bids, terms
from tests.support.service import cli, json_lines, wait_until


def headers_of(record):
    return dict(zip(record["headers"][::2], record["headers"][1::2], strict=True))


def test_kcat_is_a_gateway_and_a_payer_and_sees_cloudevents(site):
    campaign, arrivals = terms("city", observe=10), bids("city", 60)
    site.service(campaign)
    lines = "".join(f"city|{json.dumps(arrival)}\n" for arrival in arrivals).encode()
    site.kcat("-P", "-t", site.topic("arrivals"), "-K|", "-H", "gateway=north", given=lines)

    assert site.decisions(60) == site.offline(campaign, arrivals)
    record = site.records("decisions")[0]
    assert record["key"] == "city"
    assert headers_of(record) == {
        "gateway": "north",
        "ce_specversion": "1.0",
        "ce_id": json.loads(record["payload"])["id"],
        "ce_type": "streamauction.decision",
        "ce_source": f"/{site.prefix}",
        "content-type": "application/json",
    }


def test_an_arrival_on_any_partition_is_decided_once_by_the_owner(site):
    site.service(terms("city"))
    for partition in range(4):
        site.send([bid("city", f"u{partition}"), bid("city", "everywhere")], partition=partition)

    decisions = site.decisions(8)
    assert sorted({decision["seq"] for decision in decisions}) == [1, 2, 3, 4, 5]
    assert len({json.dumps(d) for d in decisions if d["user"] == "everywhere"}) == 1
    records = site.records("decisions")
    assert {(r["partition"], headers_of(r)["gateway"]) for r in records} == {
        (partition_of("city", 4), "north")
    }


def test_null_values_and_bytes_that_are_not_utf8(site):
    site.create("arrivals", 1)
    topic = site.topic("arrivals")

    async def send_odd_records(producer):
        await producer.send(topic, None, key=b"city")
        odd_headers = [("gateway", b"\xffx" + b"y" * 100_000), ("empty", None)]
        await producer.send(
            topic, json.dumps(bid("city", "a")).encode(), b"\xff", None, None, odd_headers
        )

    site.produce(send_odd_records)
    for codec in ("none", "gzip"):
        lines = "\n".join(json.dumps(bid("city", f"{codec}{n}")) for n in range(3)).encode()
        odd_name = os.fsdecode(b"\xff\xfe=1")
        site.kcat("-P", "-t", topic, "-z", codec, "-H", odd_name, "-H", "gateway=g", given=lines)
    site.service(terms("city"))

    users = [decision["user"] for decision in site.decisions(7)]
    assert users == ["a", "none0", "none1", "none2", "gzip0", "gzip1", "gzip2"]
    gateways = [headers_of(record)["gateway"] for record in site.records("decisions")]
    assert gateways == ["\ufffdx" + "y" * 254] + ["g"] * 6
    assert [error["code"] for error in site.read("errors")] == ["malformed"]


def test_compressed_and_transactional_input_with_aborted_batches(site):
    site.create("arrivals", 1)
    site.service(terms("city"))
    codecs = ["gzip", "snappy", "lz4", "zstd"]
    for codec in codecs:

        async def transact(producer, codec=codec):
            for user in (f"{codec}-aborted", codec, f"{codec}-aborted-last"):
                await producer.begin_transaction()
                await site.send_with(producer, [bid("city", user) | {"note": "x" * 500}])
                await (
                    producer.commit_transaction if user == codec else producer.abort_transaction
                )()

        site.produce(transact, transactional_id=site.prefix, compression_type=codec)

    # The offset also passes the last marker, which `decisions` waits for.
    assert [decision["user"] for decision in site.decisions(4)] == codecs


def test_an_open_transaction_is_not_decided_until_it_commits(site):
    site.create("arrivals", 1)
    service = site.service(terms("city"))

    async def hesitate(producer):
        async with producer.transaction():
            await site.send_with(producer, [bid("city", "slow")])
            assert "open transaction" in service.wait_for("input cannot be read")["cause"]
            assert (service.get("readyz")[0], site.read("decisions")) == (503, [])

    site.produce(hesitate, transactional_id=site.prefix)
    assert site.decisions(1)[0]["user"] == "slow"
    wait_until(lambda: service.get("readyz")[0] == 200)


def test_messages_near_the_size_limit_stop_no_partition(site):
    site.create("arrivals", 2, max_message_bytes=100_000)
    site.service(terms("city"))
    stray = 1 - partition_of("city", 2)
    # Compressed, it fits the topic. As the auctioneer would forward it, it does not.
    bulky = bid("city", "bulky") | {"note": "x" * 200_000}
    oversized = bid("city", "oversized") | {"note": "x" * (1 << 20)}
    site.send([bulky, oversized, bid("city", "next")], partition=stray, compression_type="gzip")

    assert site.decisions(1)[0]["user"] == "next"
    errors = {(error["code"], error["user"]) for error in site.read("errors")}
    assert errors == {("too_large", "bulky"), ("too_large", None)}


def test_the_largest_arrival_is_forwarded_in_a_topic_of_our_making(site):
    site.service(terms("city"))
    arrival = bid("city", "large") | {"note": ""}
    arrival["note"] = "x" * ((1 << 20) - len(json.dumps(arrival)))
    site.send([arrival], partition=(partition_of("city", 4) + 1) % 4)
    assert site.decisions(1)[0]["user"] == "large"


def test_5000_arrivals_and_commands_that_came_while_it_was_down_keep_their_order(site):
    site.create("arrivals", 1)
    assert site.service().stop() == 0
    campaign, arrivals = terms("city", observe=500), bids("city", 5000)
    site.send([{"action": "open", "campaign": "city", "terms": campaign}], "control")
    site.send([arrival | {"note": "x" * 1000} for arrival in arrivals])
    site.send([{"action": "close", "campaign": "city"}], "control")
    site.send([bid("city", "late")])
    site.service()

    *in_time, late = site.decisions(5001)
    assert in_time == site.offline(campaign, arrivals)
    assert late["reason"] == "closed"


def test_a_decision_over_the_size_limit_waits_and_moves_no_offset(site):
    site.create("arrivals", 1)
    site.create("decisions", 1, max_message_bytes=100)
    service = site.service(terms("city"))
    site.send(bids("city", 40))

    assert "max.message.bytes" in service.wait_for("refused a message")["cause"]
    wait_until(lambda: len(service.events("refused a message")) > 1)
    assert (site.committed(), site.read("decisions")) == ([0], [])
    for _ in range(100):  # It is restored again and again, and at no moment ready.
        assert service.get("readyz")[0] == 503
        time.sleep(0.01)
    # This takes any one decision, but not all forty in one batch.
    site.configure("decisions", max_message_bytes=4000)
    assert site.decisions(40) == site.offline(terms("city"), bids("city", 40))


@pytest.mark.parametrize("stream", ["errors", "campaigns"])
def test_a_reply_that_its_topic_refuses_fails_alone(site, stream):
    site.create("arrivals", 1)
    site.create(stream, 1, max_message_bytes=100)
    site.send([bid("city", "ann"), bid("nowhere", "bob"), bid("city", "cat")])
    service = site.service(terms("city"))

    assert [decision["user"] for decision in site.decisions(2)] == ["ann", "cat"]
    assert site.topic(stream) in service.wait_for("it is left out")["cause"]
    assert not service.events("it stays pending")


def test_an_arrival_that_the_topic_refuses_fails_alone(site):
    site.create("arrivals", 1, max_message_bytes=2000)
    site.service(terms("city"))
    arrivals = [Arrival(**bid("city", f"u{number}")) for number in range(40)]
    arrivals[7] = Arrival(**bid("city", "u7") | {"tasks": [f"{n:0200}" for n in range(20)]})

    async def submit():
        async with Gateway(BrokerSettings(site.node.url, prefix=site.prefix), "north") as gateway:
            return await asyncio.gather(*map(gateway.submit, arrivals), return_exceptions=True)

    outcomes = asyncio.run(submit())
    assert outcomes.pop(7).code == "too_large"
    assert [decision.seq for decision in outcomes] == list(range(1, 40))


def test_a_gateway_may_start_before_the_topics_exist(site):
    trace = site.file_of(bid("city", "early"), suffix=".jsonl")
    site.service(terms("city"), wait=False)
    printed = cli("replay", trace, "--to", site.node.url, "--prefix", site.prefix).stdout
    assert json_lines(printed) == site.decisions(1)
