"""TLS, client certificates and passwords, on a real Mosquitto."""

import asyncio
import os
import ssl
import subprocess

import pytest
import trustme

from streamauction import StreamAuctionError
from streamauction.client import BrokerSettings, Gateway
from tests.support.mosquitto import Mosquitto, program
from tests.support.secured import SecuredMosquitto
from tests.support.service import Service, cli

WRONG_PASSWORD = "wrong-but-still-secret"


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with SecuredMosquitto(tmp_path_factory.mktemp("credentials") / "mosquitto") as broker:
        yield broker


@pytest.fixture
def authority(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "clients-ca.crt")
    return authority


@pytest.fixture
def certifying_broker(tmp_path, authority):
    settings = (
        f"cafile {tmp_path}/clients-ca.crt",
        "require_certificate true",
        "use_identity_as_username true",
    )
    with SecuredMosquitto(tmp_path / "mosquitto", *settings) as broker:
        yield broker


def certified(authority, user, folder):
    certificate = authority.issue_cert(f"{user}.example", common_name=user)
    files = {"cert_file": folder / f"{user}.crt", "key_file": folder / f"{user}.key"}
    certificate.cert_chain_pems[0].write_to_path(files["cert_file"])
    certificate.private_key_pem.write_to_path(files["key_file"])
    return {"username": None, "password_file": None, **files}


async def refusal_of(settings):
    with pytest.raises(StreamAuctionError) as raised:
        async with Gateway(settings, "north"):
            pass
    return str(raised.value)


def test_passwords_come_from_the_environment_or_a_file_and_reach_no_log(tmp_path):
    with SecuredMosquitto(tmp_path / "mosquitto") as broker:
        secrets = [broker.password("auctioneer"), broker.password("operator")]
        flags = [*broker.flags("auctioneer", password_file=None), "--log-level=debug"]
        environment = os.environ | {"STREAMAUCTION_PASSWORD": secrets[0], "PYTHONASYNCIODEBUG": "1"}
        with Service(tmp_path, *flags, env=environment) as service:
            broker.restart()
            service.wait_for("the broker is away")
            # As Notepad saves it. The file also wins over the environment.
            (tmp_path / "saved").write_text(f"{secrets[1]}\r\n", encoding="utf-8-sig")
            flags = broker.flags("operator", password_file=tmp_path / "saved")
            listed = cli("campaign", "list", "--json", *flags, env=environment)
            shown = [service.get(route)[1] for route in ("", "metrics")]
            assert service.stop() == 0
    assert listed.stdout == "[]\n"
    everything = "".join([service.log, listed.stderr, *shown])
    assert not any(secret in everything for secret in secrets)


def test_a_wrong_password_stops_the_service_and_is_not_repeated(broker, tmp_path):
    flags = [*broker.flags("auctioneer", password_file=None), "--log-level=debug"]
    environment = os.environ | {"STREAMAUCTION_PASSWORD": WRONG_PASSWORD}
    with Service(tmp_path, *flags, env=environment).start(wait=False) as service:
        log = service.failure()
    assert "refused us" in log and "Not authorized" in log and WRONG_PASSWORD not in log


@pytest.mark.parametrize("version", ["auto", "5", "3.1.1"])
async def test_a_client_with_a_wrong_password_is_told_so(broker, version):
    settings = broker.settings_for("north", password=WRONG_PASSWORD, mqtt_version=version)
    refusal = await refusal_of(settings)
    assert "Not authorized" in refusal and WRONG_PASSWORD not in refusal + repr(settings)


async def test_a_broker_with_an_untrusted_certificate_is_refused(broker, authority, tmp_path):
    for ca_file in (None, tmp_path / "clients-ca.crt"):
        assert "is not trusted" in await refusal_of(broker.settings_for("north", ca_file=ca_file))


async def test_a_certificate_for_another_host_is_refused(authority, tmp_path):
    broker = SecuredMosquitto(tmp_path / "mosquitto")
    elsewhere = authority.issue_cert("elsewhere.example")
    elsewhere.cert_chain_pems[0].write_to_path(broker.secrets / "server.crt")
    elsewhere.private_key_pem.write_to_path(broker.secrets / "server.key")
    with broker:
        settings = broker.settings_for("north", ca_file=tmp_path / "clients-ca.crt")
        assert "not valid for '127.0.0.1'" in await refusal_of(settings)


async def test_forgetting_tls_is_explained(broker):
    settings = broker.settings_for("north", url=f"mqtt://127.0.0.1:{broker.port}", ca_file=None)
    assert "does it need TLS" in await refusal_of(settings)


def test_a_client_certificate_gives_the_role_in_its_name(certifying_broker, authority, tmp_path):
    def list_as(user, status):
        flags = certifying_broker.flags(user, **certified(authority, user, tmp_path))
        return cli("campaign", "list", "--json", *flags, status=status)

    with Service(tmp_path, *certifying_broker.flags("auctioneer")):
        assert list_as("operator", status=0).stdout == "[]\n"
        assert "Not authorized" in list_as("north", status=1).stderr


async def test_a_missing_or_foreign_client_certificate_is_explained(certifying_broker, tmp_path):
    for changes in ({}, certified(trustme.CA(), "north", tmp_path)):
        refusal = await refusal_of(certifying_broker.settings_for("north", **changes))
        assert "certificate" in refusal


async def test_a_key_that_does_not_fit_is_named_and_not_shown(broker, authority, tmp_path):
    files = certified(authority, "north", tmp_path)
    files["key_file"] = certified(authority, "south", tmp_path)["key_file"]
    with pytest.raises(StreamAuctionError, match=r"cannot load .*south\.key") as raised:
        Gateway(broker.settings_for("north", **files), "north")
    assert files["key_file"].read_text().splitlines()[1] not in str(raised.value)


async def test_an_authority_that_states_no_key_usage_is_trusted(tmp_path, monkeypatch):
    for command in (
        "req -x509 -newkey rsa:2048 -nodes -subj /CN=authority -keyout ca.key -out ca.crt",
        "req -newkey rsa:2048 -nodes -subj /CN=localhost -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.crt -CAkey ca.key -CAcreateserial -out server.crt",
    ):
        openssl = [program("openssl"), *command.split()]
        await asyncio.to_thread(subprocess.run, openssl, cwd=tmp_path, check=True)
    usual = ssl.create_default_context

    def as_from_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    files = f"certfile {tmp_path}/server.crt", f"keyfile {tmp_path}/server.key"
    with Mosquitto(tmp_path / "mosquitto", *files) as broker:
        url = f"mqtts://localhost:{broker.port}"
        async with Gateway(BrokerSettings(url, ca_file=tmp_path / "ca.crt"), "north") as gateway:
            assert await gateway.campaigns() == []
        assert "not trusted" in await refusal_of(BrokerSettings(url))
