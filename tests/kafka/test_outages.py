"""The broker itself goes away."""

import os
import signal

import pytest

from streamauction.brokers.interface import STOP_TIMEOUT_S
from tests.kafka.site import bids, frozen, terms
from tests.support.kafka import KafkaNode, require_kafka
from tests.support.service import cli, wait_until


@pytest.fixture
def node(tmp_path):
    require_kafka()
    with KafkaNode(tmp_path / "kafka") as node:
        yield node


def test_the_broker_restarts_while_idle_and_busy_and_is_down_at_the_stop(site):
    site.create("arrivals", 1)
    campaign, arrivals = terms("city", observe=50), bids("city", 20_000)
    service = site.service(campaign)
    site.node.stop()
    service.wait_for("the broker is away")
    assert service.get("readyz")[0] == 503
    site.node.start()
    site.send(arrivals[:100])
    site.decisions(100)
    wait_until(lambda: service.get("readyz")[0] == 200)

    with frozen(service):
        site.send(arrivals[100:])
    wait_until(lambda: service.metric("decisions_total") > 100)
    site.node.kill()
    assert service.metric("decisions_total") < len(arrivals)
    site.node.start()
    assert site.decisions(len(arrivals)) == site.offline(campaign, arrivals)

    site.node.kill()
    assert service.stop(STOP_TIMEOUT_S) == 0
    assert "Traceback" not in service.log


def test_it_stops_in_time_while_the_broker_is_silent_and_starts_without_it(site):
    busy, idle = site.service(terms("city")), site.service()
    wait_until(lambda: busy.get("readyz")[0] == 200)
    with frozen(busy), frozen(idle):
        site.send(bids("city", 20_000))
    wait_until(lambda: sum(each.metric("decisions_total") for each in (busy, idle)))

    os.killpg(site.node.process.pid, signal.SIGSTOP)
    for service in (busy, idle):
        service.process.terminate()
    assert [service.process.wait(STOP_TIMEOUT_S) for service in (busy, idle)] == [0, 0]

    site.node.kill()
    third = site.service(wait=False)
    third.wait_for("the broker is away")
    assert third.stop(STOP_TIMEOUT_S) == 0
    assert "Traceback" not in busy.log + idle.log + third.log
    assert "cannot connect to kafka://" in cli("ledger", *site.flags, status=1).stderr
