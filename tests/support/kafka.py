"""Real Kafka nodes, run by deploy/local-kafka."""

import fcntl
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from streamauction.brokers.embedded import free_port
from tests.support.shared import ROOT, missing

START_TIMEOUT_S = 200  # The first start fetches Kafka.


class KafkaNode:
    """Its data and its log stay in `folder` from one start to the next."""

    def __init__(self, folder, properties=None, port=None, scram_users=(), options=()):
        self.folder = Path(folder)
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.url = f"kafka://{self.address}"
        self.process = None
        self._options = [f"--set={key}={value}" for key, value in (properties or {}).items()]
        self._options += [f"--add-scram={user}" for user in scram_users] + [*options]

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        shutil.rmtree(self.folder / "data", ignore_errors=True)

    def start(self, wait=True):
        self.folder.mkdir(parents=True, exist_ok=True)
        command = [sys.executable, ROOT / "deploy/local-kafka", str(self.port)]
        command += ["--data", self.folder / "data", *self._options]
        with (self.folder / "kafka.log").open("w") as output:
            fcntl.flock(output, fcntl.LOCK_EX)  # Java inherits it, and holds it until it is gone.
            self.process = subprocess.Popen(
                command, stdout=output, stderr=subprocess.STDOUT, start_new_session=True
            )
        return self.wait_until_started() if wait else self

    def wait_until_started(self):
        log, deadline = self.folder / "kafka.log", time.monotonic() + START_TIMEOUT_S
        while "Kafka Server started" not in log.read_text():
            if self.process.poll() is not None or time.monotonic() > deadline:
                self.kill()
                raise RuntimeError(f"Kafka did not start:\n{log.read_text()[-4000:]}")
            time.sleep(0.05)
        return self

    def stop(self):
        self.process.terminate()
        self.process.wait(60)
        self.process = None

    def kill(self):
        if self.process is not None:
            with suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()
            # Java ends later than its launcher, and keeps its ports until then.
            with _locked(self.folder / "kafka.log", fcntl.LOCK_EX):
                self.process = None

    @contextmanager
    def frozen(self):
        os.killpg(self.process.pid, signal.SIGSTOP)
        try:
            yield
        finally:
            os.killpg(self.process.pid, signal.SIGCONT)

    def restart(self):
        self.stop()
        self.start()


def require_kafka():
    if not (shutil.which("java") and shutil.which("mvn")):
        missing("Kafka needs java and mvn")


@contextmanager
def _locked(path, mode):
    with path.open("a") as file:
        fcntl.flock(file, mode)
        yield file


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    """One node for all workers: the first starts it and the last ends it. Do not stop it."""
    require_kafka()
    base = tmp_path_factory.getbasetemp()
    folder = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "shared-kafka"
    folder.mkdir(exist_ok=True)
    running = folder / "running"
    with _locked(folder / "users", fcntl.LOCK_SH) as users:
        with _locked(folder / "turn", fcntl.LOCK_EX):
            if not running.exists():
                started = KafkaNode(folder).start()
                running.write_text(f"{started.port} {started.process.pid}")
            port, group = map(int, running.read_text().split())
        yield KafkaNode(folder, port=port)
        with _locked(folder / "turn", fcntl.LOCK_EX), suppress(BlockingIOError):
            fcntl.flock(users, fcntl.LOCK_UN)
            fcntl.flock(users, fcntl.LOCK_EX | fcntl.LOCK_NB)
            running.unlink()
            os.killpg(group, signal.SIGKILL)
            shutil.rmtree(folder / "data", ignore_errors=True)
