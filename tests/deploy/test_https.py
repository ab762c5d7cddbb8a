"""The files in deploy/gateway: a real Caddy, the unit's own command, and the secured Mosquitto."""

import json
import os
import re
import shlex
import shutil
import ssl
import subprocess
import time
from contextlib import contextmanager, suppress
from http.client import HTTPSConnection
from random import Random

from benchmarks.phones.town import campaign_file, reading_in, street
from streamauction.brokers.embedded import free_port
from tests.support.mosquitto import program
from tests.support.secured import SecuredMosquitto
from tests.support.service import GatewayService, Service, wait_until
from tests.support.shared import ROOT

FILES = ROOT / "deploy/gateway"
# For `localhost` Caddy is its own authority, and asks nobody for a certificate.
ON_LOOPBACK = "admin off\nskip_install_trust\nauto_https disable_redirects\ndefault_bind 127.0.0.1"


def gateway_of_the_unit(folder, broker):
    unit = (FILES / "streamauction-gateway.service").read_text().replace("\\\n", "")
    folder.mkdir()
    for name, file in re.findall(r"^LoadCredential=(\w+):/etc/streamauction/(.*)", unit, re.M):
        shutil.copy(broker.secrets / file, folder / name)
    gateway = GatewayService(folder)
    for theirs, ours in {
        "${STATE_DIRECTORY}": gateway.data,
        "${CREDENTIALS_DIRECTORY}": folder,
        "127.0.0.1:8643": f"127.0.0.1:{gateway.port}",
        "localhost:8883": f"127.0.0.1:{broker.port}",
    }.items():
        unit = unit.replace(theirs, str(ours))
    _, *command = shlex.split(re.search(r"^ExecStart=(.*)", unit, re.M)[1])
    settings = re.findall(r"^Environment=STREAMAUCTION_(\w+)=(.*)", unit, re.M)
    assert tuple(command[:2]) == gateway.verb
    gateway.arguments = [*command[2:], *(f"--{name.lower()}={value}" for name, value in settings)]
    return gateway


@contextmanager
def caddy_before(gateway, folder):
    """Gives a function that makes a request, and trusts only that Caddy."""
    port = free_port()
    text = (FILES / "Caddyfile").read_text().replace("\n{\n", f"\n{{\n{ON_LOOPBACK}\n")
    text = text.replace("\nride.example.org", f"\nlocalhost:{port}")
    (folder / "Caddyfile").write_text(text.replace(":8643", f":{gateway.port}"))
    homes = dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(folder))

    def ask(method, path, body=None, **headers):
        trust = ssl.create_default_context(cafile=folder / "caddy/pki/authorities/local/root.crt")
        connection = HTTPSConnection("localhost", port, context=trust, timeout=60)
        try:
            connection.request(method, path, body and json.dumps(body), headers)
            reply = connection.getresponse()
            return reply.status, reply.read(), reply.headers
        finally:
            connection.close()

    def is_ready():
        with suppress(OSError):
            return ask("GET", "/readyz")[0] == 200

    with (folder / "caddy.log").open("w") as log:
        command = [program("caddy"), "run", "--config", "Caddyfile"]
        process = subprocess.Popen(command, cwd=folder, env=os.environ | homes, stderr=log)
    try:
        wait_until(is_ready, describe=(folder / "caddy.log").read_text)
        yield ask
    finally:
        process.kill()
        process.wait()


def test_a_phone_earns_through_https_and_no_log_holds_its_token(tmp_path):
    cells, draw = street(0, 2), Random(0)
    terms = campaign_file(tmp_path, "noise", [cells], mechanism="half-marginal", refill="6h")
    broker = SecuredMosquitto(tmp_path / "mosquitto")
    broker.add_users("phones").check_returncode()
    gateway = gateway_of_the_unit(tmp_path / "gateway", broker)
    (ann,) = gateway.invite(1)
    as_ann = {"Authorization": f"Bearer {ann['token']}"}
    start_ms = int(time.time() - 300) * 1000
    readings = [reading_in(cells[n // 3], start_ms + n * 9000, draw) for n in range(6)]
    with (
        broker,
        Service(tmp_path / "auctioneer", *broker.flags("auctioneer"), "--campaign", terms),
        gateway,
        caddy_before(gateway, tmp_path) as ask,
    ):
        gateway.wait_for("campaign", exactly=True)
        status, page, headers = ask("GET", "/")
        assert status == 200 and b"<html" in page and "Strict-Transport-Security" in headers
        batch = {"campaign": "noise", "readings": readings}
        assert json.loads(ask("POST", "/v1/readings", batch, **as_ann)[1])["stored"] == 6
        wait_until(
            lambda: json.loads(ask("GET", "/v1/me", **as_ann)[1])["earned"] == {"EUR": "2.00"}
        )

        gateway.kill()
        assert ask("GET", f"/osmand/{ann['token']}?lat=41.15&lon=-8.61", **as_ann)[0] == 502
        wait_until(lambda: '"status":502' in (tmp_path / "caddy.log").read_text())
    logs = (tmp_path / "caddy.log").read_text() + gateway.log
    assert ann["token"] not in logs and "lat=" not in logs
