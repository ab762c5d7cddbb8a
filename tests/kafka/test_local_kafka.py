import os
import socket
import subprocess
import sys
from itertools import islice

from streamauction.brokers.embedded import free_port
from tests.support.kafka import require_kafka
from tests.support.kafka_cluster import free_ports
from tests.support.mosquitto import program
from tests.support.service import wait_until
from tests.support.shared import ROOT

SCRIPT = [sys.executable, ROOT / "deploy/local-kafka"]


def test_it_leaves_nothing_behind(tmp_path):
    require_kafka()
    port = free_port()
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([*SCRIPT, str(port)], stdout=subprocess.PIPE, env=environment) as node:
        try:
            assert any(b"Kafka Server started" in line for line in node.stdout)
            assert list(tmp_path.iterdir())
            second = subprocess.run([*SCRIPT, str(port)], capture_output=True, text=True)
        finally:
            node.terminate()
    assert f"cannot listen on port {port}" in second.stderr
    assert (node.returncode, list(tmp_path.iterdir())) == (0, [])
    with socket.create_server(("127.0.0.1", port)):
        pass


def test_three_nodes_form_one_cluster_and_end_together(tmp_path):
    require_kafka()
    port = free_ports(6)
    command = [*SCRIPT, str(port), "--nodes", "3"]
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as nodes:
        try:
            started = (line for line in nodes.stdout if b"Kafka Server started" in line)
            assert len(list(islice(started, 3))) == 3
            listing = [program("kcat"), "-L", "-b", f"127.0.0.1:{port + 2}"]
            wait_until(lambda: b"3 brokers" in subprocess.run(listing, capture_output=True).stdout)
        finally:
            nodes.terminate()
    assert (nodes.returncode, list(tmp_path.iterdir())) == (0, [])
    for taken in range(port, port + 6):
        socket.create_server(("127.0.0.1", taken)).close()


def test_it_names_what_is_missing(tmp_path):
    done = subprocess.run([*SCRIPT, "9092"], capture_output=True, env={"PATH": str(tmp_path)})
    assert done.returncode == 1
    assert b"java is not on PATH" in done.stderr
