"""MQTT brokers that the contract suite runs against on request: `--also-broker NAME`."""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path

from streamauction.brokers.embedded import free_port
from tests.support.mosquitto import accepts, program
from tests.support.service import wait_until

AEDES, HIVEMQ = "1.2.0", "2025.5"
CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache"), "streamauction")

AEDES_PROGRAM = """
import { createServer } from "node:net";
import { Aedes } from "aedes";
createServer((await Aedes.createBroker()).handle).listen(process.argv[2], "127.0.0.1");
"""
HIVEMQ_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>local</groupId><artifactId>hivemq</artifactId><version>1</version>
  <dependencies><dependency>
    <groupId>com.hivemq</groupId><artifactId>hivemq-community-edition-embedded</artifactId>
    <version>{HIVEMQ}</version>
  </dependency></dependencies>
</project>"""
HIVEMQ_SETTINGS = """<hivemq>
  <listeners>
    <tcp-listener><port>{port}</port><bind-address>127.0.0.1</bind-address></tcp-listener>
  </listeners>
  <persistence><mode>in-memory</mode></persistence>
  <anonymous-usage-statistics><enabled>false</enabled></anonymous-usage-statistics>
</hivemq>"""
HIVEMQ_PROGRAM = """
import com.hivemq.configuration.service.InternalConfigurations;
import com.hivemq.embedded.EmbeddedHiveMQ;
import java.nio.file.Path;

class Run {
    public static void main(String[] arguments) throws Exception {
        var here = Path.of(".").toAbsolutePath();
        var broker = EmbeddedHiveMQ.builder()
            .withConfigurationFolder(here)
            .withDataFolder(here.resolve("data"))
            .withExtensionsFolder(here.resolve("extensions"))
            .build();
        InternalConfigurations.AUTH_DENY_UNAUTHENTICATED_CONNECTIONS.set(false);
        broker.start().join();
        Thread.currentThread().join();
    }
}
"""


def _aedes(folder, port):
    home = CACHE / f"aedes-{AEDES}"
    if not (home / "run.mjs").exists():
        home.mkdir(parents=True, exist_ok=True)
        subprocess.run([program("npm"), "install", "--prefix", home, f"aedes@{AEDES}"], check=True)
        (home / "run.mjs").write_text(AEDES_PROGRAM)
    return [program("node"), home / "run.mjs", str(port)]


def _hivemq(folder, port):
    home = CACHE / f"hivemq-{HIVEMQ}"
    if not (home / "Run.java").exists():
        home.mkdir(parents=True, exist_ok=True)
        (home / "pom.xml").write_text(HIVEMQ_POM)
        fetch = ["-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=jars"]
        subprocess.run([program("mvn"), *fetch], cwd=home, check=True)
        (home / "Run.java").write_text(HIVEMQ_PROGRAM)
    (folder / "config.xml").write_text(HIVEMQ_SETTINGS.format(port=port))
    (folder / "extensions").mkdir()
    return [program("java"), "-Xmx512m", "-cp", f"{home}/jars/*", home / "Run.java"]


OTHER_BROKERS = {"aedes": _aedes, "hivemq": _hivemq}


@contextmanager
def other_broker(name, folder):
    """Gives its URL."""
    folder.mkdir(parents=True)
    port, log = free_port(), folder / "broker.log"
    command = OTHER_BROKERS[name](folder, port)
    with (
        log.open("w") as output,
        subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process,
    ):
        try:
            wait_until(lambda: process.poll() is not None or accepts(port), 150, log.read_text)
            assert process.poll() is None, log.read_text()
            yield f"mqtt://127.0.0.1:{port}"
        finally:
            process.kill()


def pytest_addoption(parser):
    parser.addoption(
        "--also-broker",
        action="append",
        default=[],
        choices=list(OTHER_BROKERS),
        help="Run the contract suite against this MQTT broker too. It is fetched on first use.",
    )
