"""On three nodes, requests are late, repeated or answered by the wrong node, and nodes fail."""

import asyncio
import socket
import time
from contextlib import ExitStack

import pytest

from benchmarks.soak.on_kafka import OnKafka
from benchmarks.soak.run import soak
from benchmarks.soak.workload import Workload
from streamauction import Arrival
from streamauction.client import BrokerSettings, Gateway
from tests.kafka.site import Site, bid, terms
from tests.support.kafka import require_kafka
from tests.support.kafka_cluster import KafkaCluster, api_key
from tests.support.service import cli, wait_until

pytestmark = pytest.mark.xdist_group("kafka-cluster")

PRODUCE, FETCH, ADD_PARTITIONS, ADD_OFFSETS, END_TXN, TXN_OFFSET_COMMIT = 0, 1, 24, 25, 26, 28
ANSWERS_AGAIN_WITHIN_S = 30


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    require_kafka()
    with KafkaCluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster.start()


@pytest.fixture
def site(cluster, tmp_path):
    cluster.wait_until_in_sync()
    with Site(cluster, tmp_path) as site:
        site.create("arrivals", 1, replicas=3)
        yield site


def lead(site, node, *streams):
    site.node.lead([(site.topic(stream), 0) for stream in streams], node)


def coordinate(cluster, node):
    cluster.lead([("__transaction_state", 0), ("__consumer_offsets", 0)], node)


def is_request(key, naming=""):
    return lambda frame: api_key(frame) == key and naming.encode() in frame


def answer(site, user, meanwhile=None):
    """Seconds from a bid to its decision. With `meanwhile`, the gateway suffers the fault too."""

    async def submit():
        url = site.node.url if meanwhile else f"kafka://{site.node.address}"
        async with Gateway(BrokerSettings(url, prefix=site.prefix), "north") as gateway:
            if meanwhile:
                await gateway.submit(Arrival(**bid("city", "before")))
                meanwhile()
            began = time.monotonic()
            await gateway.submit(Arrival(**bid("city", user)))
            return time.monotonic() - began

    return asyncio.run(submit())


def status(service):
    return service.get("readyz")[0]


def assert_decided_once_each(site, *users):
    decisions = site.decisions(len(users))
    assert [(d["seq"], d["user"]) for d in decisions] == list(enumerate(users, 1))
    cli("verify", *site.flags)


def test_a_late_commit_does_not_tear_the_next_transaction(site, cluster):
    site.service(terms("city"))
    coordinate(cluster, 1)
    lead(site, 1, "decisions")
    lead(site, 2, "journal")
    answer(site, "warm")
    commit = cluster.relays[1].hold(is_request(END_TXN), drop_client=True)
    answer(site, "first")
    assert commit.sprung.is_set()

    entry = cluster.relays[2].hold(is_request(PRODUCE, "ann"))
    site.send([bid("city", "ann")])
    assert entry.sprung.wait(60)
    time.sleep(0.5)  # Time for whatever else is sent meanwhile.
    commit.release()
    time.sleep(1)
    assert len(site.read("decisions")) == 2
    entry.release()
    answer(site, "bob")
    assert_decided_once_each(site, "warm", "first", "ann", "bob")


@pytest.mark.parametrize("unwritten", ["journal", "decisions"])
def test_a_commit_that_a_proxy_repeats_shows_payers_nothing_false(site, cluster, unwritten):
    site.service(terms("city"))
    coordinate(cluster, 1)
    lead(site, 1, "journal", "decisions")
    lead(site, 2, unwritten)
    commits = []
    cluster.relays[1].watch = lambda frame: is_request(END_TXN)(frame) and commits.append(frame)
    answer(site, "first")

    write = cluster.relays[2].hold(is_request(PRODUCE, "ann"))
    site.send([bid("city", "ann")])
    assert write.sprung.wait(60)
    time.sleep(0.5)
    with socket.create_connection(("127.0.0.1", cluster.relays[1].target_port)) as proxy:
        proxy.sendall(commits[-1])
        assert proxy.recv(64).endswith(b"\0\0")  # Kafka has committed the half.
    write.release()
    answer(site, "bob")
    answer(site, "ann")
    told = {(decision["seq"], decision["user"]) for decision in site.read("decisions")}
    assert told == {(1, "first"), (2, "ann"), (3, "bob")}
    cli("verify", *site.flags)


def test_late_offsets_do_not_replace_newer_ones(site, cluster):
    service = site.service(terms("city"))
    coordinate(cluster, 1)
    answer(site, "warm")
    offsets = cluster.relays[1].hold(is_request(TXN_OFFSET_COMMIT), drop_client=True)
    answer(site, "first")
    assert offsets.sprung.is_set()

    commit = cluster.relays[1].hold(is_request(END_TXN))
    site.send([bid("city", "ann")])
    assert commit.sprung.wait(60)
    offsets.release()
    time.sleep(1)
    commit.release()
    site.wait_for("decisions", 3)
    wait_until(lambda: site.committed() == [3], 20)
    assert service.stop() == 0
    service.start()
    assert_decided_once_each(site, "warm", "first", "ann")


def test_each_request_of_a_transaction_may_be_repeated_or_lose_its_answer(site, cluster):
    site.service(terms("city"))
    coordinate(cluster, 1)
    lead(site, 1, "arrivals", "journal", "decisions")
    relay, users = cluster.relays[1], []
    for key in (FETCH, ADD_PARTITIONS, ADD_OFFSETS, PRODUCE, TXN_OFFSET_COMMIT, END_TXN):
        for fault in (relay.repeat, relay.lose_answer):
            trap = fault(is_request(key, site.prefix))
            users.append(f"u{len(users)}")
            answer(site, users[-1])
            assert trap.sprung.wait(60)
    assert_decided_once_each(site, *users)


def test_it_follows_the_leader_of_its_input(site, cluster):
    lead(site, 3, "arrivals")
    site.service(terms("city"))
    lead(site, 3, "control")
    answer(site, "before")
    lead(site, 2, "arrivals")
    answer(site, "after")

    fetches = []
    cluster.relays[3].watch = lambda frame: is_request(FETCH)(frame) and fetches.append(frame)
    wait_until(lambda: len(fetches) > 2)
    assert site.topic("arrivals").encode() not in fetches[-1]


def test_it_answers_again_after_every_connection_went_half_open(site, cluster):
    service = site.service(terms("city"))
    relays = cluster.relays.values()
    seconds = answer(site, "after", lambda: [relay.silence() for relay in relays])
    assert seconds < ANSWERS_AGAIN_WITHIN_S
    wait_until(lambda: status(service) == 200)
    assert_decided_once_each(site, "before", "after")


def test_it_answers_while_the_node_that_led_everything_is_frozen(site, cluster):
    service = site.service(terms("city"))
    coordinate(cluster, 3)
    lead(site, 3, "arrivals", "control", "journal", "state", "decisions")
    with ExitStack() as faults:
        seconds = answer(site, "after", lambda: faults.enter_context(cluster.nodes[3].frozen()))
        assert seconds < ANSWERS_AGAIN_WITHIN_S
        wait_until(lambda: status(service) == 200)
    assert_decided_once_each(site, "before", "after")


def test_it_is_not_ready_while_only_the_leader_of_its_input_is_silent(site, cluster):
    service = site.service(terms("city"))
    coordinate(cluster, 1)
    lead(site, 2, "arrivals")
    answer(site, "before")
    with cluster.relays[2].frozen():
        time.sleep(5)  # Until the silence is noticed, a 503 may be left over from the moves.
        wait_until(lambda: status(service) == 503, 15)
        for _ in range(30):
            assert status(service) == 503
            time.sleep(0.1)
    wait_until(lambda: status(service) == 200)


def test_topics_get_every_replica_while_a_node_is_down(cluster, tmp_path):
    """It also shows that an idle instance knows when it could not write."""
    cluster.wait_until_in_sync()
    with Site(cluster, tmp_path) as strict, Site(cluster, tmp_path) as early:
        strict.create("arrivals", 1, replicas=3)
        strict.create("journal", 1, replicas=3, min_insync_replicas=3)
        idle = strict.service()
        cluster.nodes[3].stop()
        try:
            idle.wait_for("too few replicas")
            assert status(idle) == 503
            service = early.service()
        finally:
            cluster.start(3)
        assert {len(r) for _, r, _ in cluster.partitions(early.topic("journal")).values()} == {3}
        assert not service.events("weakly replicated")
        wait_until(lambda: status(idle) == 200)


async def test_a_short_soak_with_every_kind_of_fault(cluster, tmp_path):
    cluster.wait_until_in_sync()
    with OnKafka(tmp_path, cluster) as scene:
        outcome = await soak(scene, Workload(3000, campaigns=8, seed=1), len(scene.faults()))
    assert not outcome.findings, outcome
    assert len(outcome.evidence.decisions) >= 3000
