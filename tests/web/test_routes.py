"""The probes and the metrics, on the real service."""

import json
import re
import socket
import subprocess
from urllib.parse import urlsplit

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.support.mosquitto import program
from tests.support.service import Service, wait_until
from tests.support.shared import ROOT
from tests.web.markets import MARKUP

ROUTES = [
    "",
    "healthz",
    "readyz",
    "metrics",
    "page/overview",
    "page/shapes",
    "page/user",
    "page.js",
]


def families(service):
    return list(text_string_to_metric_families(service.get("metrics")[1]))


def test_it_is_live_but_not_ready_while_the_broker_is_away(mosquitto, tmp_path):
    def probes():
        return service.get("healthz")[0], service.get("readyz")[0], service.metric("ready")

    mosquitto.stop()
    service = Service(tmp_path, "--broker", mosquitto.url)
    service.arguments.remove("--http")
    service.arguments.remove("0")
    with service.start(wait=False):
        assert urlsplit(service.page).hostname == "127.0.0.1", "loopback is the default"
        service.wait_for("the broker is away")
        assert probes() == (200, 503, 0)
        mosquitto.start()
        wait_until(lambda: probes() == (200, 200, 1))
        mosquitto.stop()
        wait_until(lambda: probes() == (200, 503, 0))


def test_the_metrics_count_what_happened(service):
    def samples():
        return {
            (sample.name.removeprefix("streamauction_"), *sample.labels.values()): sample.value
            for family in families(service)
            for sample in family.samples
        }

    wait_until(lambda: samples()["unsent",] == 0)
    measured = samples()
    expected = {
        ("decisions_total", "true"): 4,
        ("decisions_total", "false"): 4,
        ("errors_total", "unknown_campaign"): 1,
        ("backlog",): 0,
        ("held",): 0,
        ("open_campaigns",): 4,
        ("gateway_bids_total", "gateway"): 9,
        ("gateway_awards_total", "gateway"): 5,
        ("gateway_deliveries_total", "gateway"): 2,
        ("gateway_lapses_total", "gateway"): 2,
        ("gateway_errors_total", "unknown_campaign", "gateway"): 1,
        ("open_awards", "standing"): 1,
        ("budget", "cells", "EUR"): 40,
        ("budget_left", "cells", "EUR"): 30,
        ("out_of_money", "budget", "cells"): 0,
        ("coverage", "cells"): 10 / 19,
        ("clock_step_seconds",): 0,
        ("paid", "cells", "EUR"): None,
        ("spend", "cells", "EUR"): 10,
        ("spend", MARKUP, "EUR"): 4500000000000.01,
        ("spend", "watching", "JPY"): 0,
    }
    assert {key: measured.get(key) for key in expected} == expected
    status = json.loads(service.get("page/overview?campaign=standing")[1])["chosen"]["status"]
    for metric, total in (("paid", "spend"), ("reserved", "reserved"), ("lapsed", "lapsed")):
        assert measured[metric, "standing", "EUR"] == float(status[total]) > 0
    assert measured["latency_seconds_count",] == measured["latency_seconds_bucket", "+Inf"] >= 5
    assert measured["latency_seconds_sum",] > 0


def test_no_price_leaves_a_campaign_that_keeps_them_secret(service):
    layers = json.loads(service.get("page/overview?campaign=cells")[1])["chosen"]["map"]
    assert layers.keys() == {"version", "freshness", "reserved", "offered"}


def test_every_metric_is_in_the_docs(service):
    manual = (ROOT / "docs/programme/monitoring.md").read_text()
    assert [family.name for family in families(service) if f"`{family.name}" not in manual] == []


def test_the_alerts_pass_their_tests_and_use_metrics_that_there_are(service):
    folder = ROOT / "deploy/prometheus"
    testing = [program("promtool"), "test", "rules", folder / "alerts_test.yaml"]
    done = subprocess.run(testing, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    rules, cases = ((folder / name).read_text() for name in ("alerts.yaml", "alerts_test.yaml"))
    assert set(re.findall(r"alert: (\w+)", rules)) == set(re.findall(r'alertname="(\w+)"', cases))
    used = {name.removesuffix("_total") for name in re.findall(r"streamauction_\w+", rules)}
    assert used <= {family.name for family in families(service)}


@pytest.mark.parametrize("method", ["POST", "PUT", "PATCH", "DELETE"])
def test_no_route_takes_a_change(service, method):
    assert {service.get(route, method=method, data=b"{}")[0] for route in ROUTES} == {405}


def test_every_route_answers_and_no_other(service):
    assert {service.get(route)[0] for route in ROUTES} == {200}
    assert {service.get(route)[0] for route in ("index.html", "static/", "../server.py")} == {404}


def test_on_loopback_it_answers_only_to_local_names(service):
    hosts = {"localhost:1": 200, "[::1]": 200, "elsewhere.example": 403, "a:b": 403, "[": 403}
    assert {host: service.get("", headers={"Host": host})[0] for host in hosts} == hosts


def test_a_request_that_is_not_http_leaves_no_traceback(service):
    for request in (b"\x16\x03\x01\x02\x00\r\n\r\n", b"GET / HTTP/1.1\r\nno colon\r\n\r\n"):
        with socket.create_connection(("127.0.0.1", urlsplit(service.page).port), 30) as caller:
            caller.sendall(request)
            assert b" 400 " in caller.recv(100)
    assert service.get("healthz")[0] == 200 and "Traceback" not in service.log
