"""What can be checked of deploy/ with no container engine, cluster or running systemd."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import version
from importlib.resources import files

import click
import kubernetes_validate
import pytest
import yaml
from jsonschema import validate

from streamauction.brokers.interface import STOP_TIMEOUT_S
from streamauction.cli.main import main
from tests.support.shared import ROOT, missing

DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
UNIT = (DEPLOY / "streamauction.service").read_text()
COMPOSED = {name: DEPLOY / name / "compose.yaml" for name in ("kafka", "mosquitto")}
MANIFESTS = [
    manifest
    for path in sorted(DEPLOY.glob("kubernetes/*.yaml"))
    for manifest in yaml.safe_load_all(path.read_text())
]
(POD,) = (m["spec"]["template"]["spec"] for m in MANIFESTS if m["kind"] == "StatefulSet")
(CONTAINER,) = POD["containers"]
SERVE = main.get_command(None, "serve")


def services(name):
    return yaml.safe_load(COMPOSED[name].read_text())["services"]


def test_every_variable_is_an_option_of_serve_and_its_value_is_valid():
    options = {option.envvar: option for option in SERVE.params}
    paths = [DEPLOY / "Dockerfile", DEPLOY / "streamauction.service", *COMPOSED.values()]
    paths += DEPLOY.glob("kubernetes/*.yaml")
    for path in paths:
        text = path.read_text()
        assignments = re.findall(r"(STREAMAUCTION_\w+)(?:=|: )(\S+)", text)
        assert len(assignments) == text.count("STREAMAUCTION_")
        assert assignments or path.name == "auctioneer.yaml"
        for name, value in assignments:
            if not isinstance(options[name].type, click.Path):
                options[name].type.convert(value, options[name], None)


def test_every_command_line_parses(tmp_path):
    for credential in re.findall(r"^LoadCredential=(\w+)", UNIT, re.MULTILINE):
        (tmp_path / credential).touch()
    unit = UNIT.replace("\\\n", "").replace("${CREDENTIALS_DIRECTORY}", str(tmp_path))
    assert "%d" not in unit, "it needs systemd 251"
    lines = [
        json.loads(re.search(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[1]),
        shlex.split(re.search(r"^ExecStart=(.*)", unit, re.MULTILINE)[1])[1:],
        CONTAINER["args"],
    ]
    for command, *arguments in lines:
        assert command == SERVE.name
        SERVE.make_context(command, arguments)


@pytest.mark.parametrize("name", COMPOSED)
def test_compose_files_fit_the_specification(name):
    schema = files("check_jsonschema") / "builtin_schemas/vendor/compose-spec.json"
    validate(yaml.safe_load(COMPOSED[name].read_text()), json.loads(schema.read_text()))
    build = services(name)["auctioneer"]["build"]
    assert (DEPLOY / name / build["context"] / build["dockerfile"]).samefile(DEPLOY / "Dockerfile")
    published = [port for service in services(name).values() for port in service["ports"]]
    assert all(port.startswith("127.0.0.1:") for port in published)


def test_compose_mounts_every_file_that_mosquitto_reads():
    configuration = (DEPLOY / "mosquitto/mosquitto.conf").read_text()
    read = re.findall(r"^\w+file (.*)", configuration, re.MULTILINE)
    mosquitto = services("mosquitto")["mosquitto"]
    mounts = {f"./{path}:{mosquitto['working_dir']}/{path}:ro" for path in read}
    assert len(mounts) == 6 and mounts < set(mosquitto["volumes"])


@pytest.mark.parametrize("manifest", MANIFESTS, ids=lambda manifest: manifest["kind"])
def test_manifests_fit_the_kubernetes_schemas(manifest):
    release = kubernetes_validate.latest_version()
    kubernetes_validate.validate(manifest, release, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(manifest | {"misspelt": 1}, release, strict=True)


def test_the_probes_ask_the_port_that_is_served():
    (port,) = CONTAINER["ports"]
    address = f"0.0.0.0:{port['containerPort']}"
    assert address in CONTAINER["args"] and f"STREAMAUCTION_HTTP={address}" in DOCKERFILE
    assert f"127.0.0.1:{port['containerPort']}/readyz" in DOCKERFILE
    for probe, path in (
        ("startup", "/healthz"),
        ("liveness", "/healthz"),
        ("readiness", "/readyz"),
    ):
        assert CONTAINER[f"{probe}Probe"]["httpGet"] == {"path": path, "port": port["name"]}


def test_every_supervisor_waits_out_a_stop():
    graces_s = [POD["terminationGracePeriodSeconds"], re.search(r"TimeoutStopSec=(\d+)", UNIT)[1]]
    graces_s += [services(name)["auctioneer"]["stop_grace_period"][:-1] for name in COMPOSED]
    assert min(map(int, graces_s)) > STOP_TIMEOUT_S + 2


def test_the_image_is_this_release_and_does_not_run_as_root():
    user = re.findall(r"^USER (\d+)", DOCKERFILE, re.MULTILINE)[-1]
    assert int(user) == POD["securityContext"]["runAsUser"] != 0
    assert CONTAINER["image"] == f"streamauction:{version('streamauction')}"


def test_the_image_is_built_from_files_that_exist_and_are_not_ignored():
    copied = " ".join(re.findall(r"^COPY (\w.*) \S+$", DOCKERFILE, re.MULTILINE)).split()
    kept = re.findall(r"^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    assert copied == kept and all((ROOT / path).exists() for path in copied)


@pytest.mark.parametrize("path", sorted(DEPLOY.rglob("*.service")), ids=lambda path: path.name)
def test_systemd_accepts_the_unit(tmp_path, path):
    analyze = shutil.which("systemd-analyze") or missing("systemd-analyze is not installed")

    def complaints(unit):
        # The program must exist, and where it is installed is no part of this check.
        file = tmp_path / "streamauction.service"
        file.write_text(re.sub(r"(?<=ExecStart=)\S+", sys.executable, unit))
        done = subprocess.run([analyze, "verify", file], capture_output=True, text=True)
        return [line for line in done.stderr.splitlines() if file.name in line], done.returncode

    assert complaints(path.read_text()) == ([], 0)
    assert "UMsk" in complaints(path.read_text().replace("UMask", "UMsk"))[0][0]
