"""A real Mosquitto on loopback."""

import getpass
import os
import re
import shutil
import signal
import socket
import subprocess
from pathlib import Path

import pytest

from streamauction.brokers.embedded import free_port
from tests.support.service import wait_until
from tests.support.shared import missing

ROOMY = ("max_queued_messages 0", "max_inflight_messages 1000", "set_tcp_nodelay true")


def program(name):
    found = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
    return found or missing(f"{name} is not installed")


class Mosquitto:
    """With no settings it has Mosquitto's own defaults, which drop messages."""

    def __init__(self, folder, *settings, port=None):
        self.folder = Path(folder)
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.settings = [f"listener {self.port} 127.0.0.1", "allow_anonymous true", *settings]
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        self._write_configuration()
        with (self.folder / "mosquitto.log").open("w") as log:
            command = [program("mosquitto"), "-c", self.folder / "mosquitto.conf"]
            self.process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        wait_until(self._listens, 20)
        return self

    def reload(self):
        self._write_configuration()
        self.process.send_signal(signal.SIGHUP)

    def stop(self):
        self.process.terminate()
        self.process.wait(20)

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        self.stop()
        self.start()

    def _write_configuration(self):
        self.folder.mkdir(parents=True, exist_ok=True)
        lines = [f"user {getpass.getuser()}", *self.settings, ""]
        (self.folder / "mosquitto.conf").write_text("\n".join(lines))

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "mosquitto.log").read_text()
        # It opens its listeners one after the other.
        ports = re.findall(r"^listener (\d+)", "\n".join(self.settings), re.MULTILINE)
        return all(accepts(int(port)) for port in ports)


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def mosquitto(tmp_path):
    """It has room to queue, and keeps its sessions across a clean restart."""
    folder = tmp_path / "mosquitto"
    with Mosquitto(folder, *ROOMY, "persistence true", f"persistence_location {folder}/") as broker:
        yield broker
