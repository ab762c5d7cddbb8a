"""The real commands, run as a user runs them."""

import json
import signal
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

from streamauction.brokers.embedded import free_port

COMMAND = [sys.executable, "-m", "streamauction"]


def cli(*arguments, status=0, timeout=180, **options):
    """Run a command to its end. It must exit with `status`, and never show a traceback."""
    command = [*COMMAND, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


def json_lines(text):
    return [json.loads(line) for line in text.splitlines() if line.startswith("{")]


def wait_until(condition, timeout_s=90, describe=lambda: ""):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"still not so after {timeout_s} s\n{describe()}"
        time.sleep(0.02)
    return result


class Service:
    """A `streamauction serve` process. Each start has the same data folder and a fresh log."""

    verb = ("serve",)

    def __init__(self, folder, *arguments, **popen_options):
        self.folder = Path(folder)
        self.data = self.folder / "data"
        self.arguments = ["--data", self.data, "--http", "0", *arguments]
        self.process = None
        self._popen_options = popen_options
        self._starts = 0

    def __enter__(self):
        return self if self.process else self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self, wait=True):
        self.folder.mkdir(parents=True, exist_ok=True)
        self._starts += 1
        with self._log_file.open("w") as log:
            command = [*COMMAND, *self.verb, *map(str, self.arguments)]
            self.process = subprocess.Popen(
                command, stdout=log, stderr=subprocess.STDOUT, **self._popen_options
            )
        if wait:
            try:
                self.wait_for("ready", exactly=True)
            except BaseException:
                self.kill()
                raise
        return self

    def stop(self, timeout_s=10):
        """SIGTERM. Returns the exit status."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(timeout_s)

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    def failure(self):
        """Wait for it to stop by itself, and return the cause that it gave."""
        assert self.process.wait(90) == 1 and "Traceback" not in self.log, self.log
        return self.log

    @property
    def log(self):
        return self._log_file.read_text()

    def events(self, text, exactly=False):
        whole_lines = json_lines(self.log.rpartition("\n")[0])
        return [e for e in whole_lines if (text == e["event"] if exactly else text in e["event"])]

    def wait_for(self, text, exactly=False):
        """The first log event whose name holds `text`."""

        def logged():
            running = self.process.poll() is None
            found = self.events(text, exactly)
            assert found or running, self.log
            return found

        return wait_until(logged, describe=lambda: self.log)[0]

    @property
    def page(self):
        return self.wait_for("status page")["url"]

    def get(self, route, **request):
        """The HTTP status and the text."""
        try:
            with urllib.request.urlopen(urllib.request.Request(self.page + route, **request)) as r:
                return r.status, r.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def metric(self, name):
        """The sum over its labels."""
        samples = (line.rpartition(" ") for line in self.get("metrics")[1].splitlines())
        full_name = f"streamauction_{name}"
        return sum(float(value) for key, _, value in samples if key.split("{")[0] == full_name)

    @property
    def _log_file(self):
        return self.folder / f"serve-{self._starts}.log"


class GatewayService(Service):
    """A `streamauction gateway serve` process, on the same port at each start."""

    verb = ("gateway", "serve")

    def __init__(self, folder, *arguments):
        self.port = free_port()
        super().__init__(folder, "--http", self.port, *arguments)

    @property
    def page(self):
        return f"http://127.0.0.1:{self.port}/"

    def invite(self, count):
        """The invitations of so many new people."""
        self.folder.mkdir(parents=True, exist_ok=True)
        table, out = self.folder / "people.csv", self.folder / "invitations.json"
        table.write_text("name\n" + "".join(f"Rider {number}\n" for number in range(count)))
        cli("gateway", "invite", table, "--url", self.page, "--out", out, "--data", self.data)
        return json.loads(out.read_text())
