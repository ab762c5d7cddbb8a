"""An operator's slips."""

import asyncio
import os
import subprocess
import sys

import pytest

from streamauction import StreamAuctionError
from streamauction.brokers.embedded import free_port
from streamauction.client import Gateway
from tests.support.service import COMMAND, Service
from tests.support.shared import ROOT


def test_a_typed_embedded_port_outranks_an_exported_broker(tmp_path):
    port = free_port()
    environment = os.environ | {"STREAMAUCTION_BROKER": f"mqtt://127.0.0.1:{free_port()}"}
    with Service(tmp_path, "--embedded-port", port, env=environment) as service:
        assert service.wait_for("starting")["broker"].endswith(f":{port}")


def test_a_mistyped_prefix_is_named_long_before_the_timeout(mosquitto):
    trace = ROOT / "replay/walkthrough/arrivals.jsonl"
    commands = [["campaign", "list", "--broker"], ["replay", trace, "--to"]]
    running = [
        subprocess.Popen(
            [*COMMAND, *command, mosquitto.url, "--prefix", "stremauction"],
            stderr=subprocess.PIPE,
            text=True,
        )
        for command in commands
    ]
    try:
        for process in running:
            line = process.stderr.readline()
            assert "Still trying" in line and "'stremauction'" in line
    finally:
        for process in running:
            process.kill()
            process.communicate()


def test_only_the_embedded_broker_needs_iotcore(tmp_path, mosquitto):
    (tmp_path / "iotcore.py").write_text("raise ImportError('no wheel')")
    paths = os.pathsep.join([str(tmp_path), *filter(None, sys.path)])
    environment = os.environ | {"PYTHONPATH": paths}
    with Service(tmp_path, "--broker", mosquitto.url, env=environment) as service:
        assert service.stop() == 0
    with Service(tmp_path, env=environment).start(wait=False) as service:
        assert "needs the package iotcore" in service.failure()


def test_an_event_loop_like_windows_default_is_refused_with_the_cure(mosquitto):
    class Proactor(asyncio.SelectorEventLoop):
        add_reader = asyncio.AbstractEventLoop.add_reader

    with (
        asyncio.Runner(loop_factory=Proactor) as runner,
        pytest.raises(StreamAuctionError, match="SelectorEventLoop"),
    ):
        runner.run(Gateway(mosquitto.url, "north").__aenter__())
