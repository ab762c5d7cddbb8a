"""TLS, SASL, and the access rules that the manual gives each role."""

import asyncio
import subprocess

import pytest
from aiokafka.client import AIOKafkaClient
from aiokafka.protocol.admin import CreateAclsRequest, DeleteAclsRequest
from aiokafka.protocol.metadata import MetadataRequest

from streamauction.brokers.embedded import free_port
from streamauction.brokers.kafka.client.connections import Access, Connections
from streamauction.client import BrokerSettings
from tests.kafka.site import bid, bids, terms
from tests.support.kafka import KafkaNode, require_kafka
from tests.support.mosquitto import program
from tests.support.service import cli, json_lines, wait_until

pytestmark = pytest.mark.xdist_group("secured-kafka")

MECHANISMS = {"auctioneer": "SCRAM-SHA-512", "gateway": "PLAIN", "operator": "SCRAM-SHA-256"}
TOPIC, GROUP, TRANSACTIONAL_ID = 2, 3, 5
READ, WRITE, CREATE = 3, 4, 5
DENY, ALLOW = 2, 3
PREFIXED = 4
SESSION_S = 2
RULES = {
    "auctioneer": [
        *((TOPIC, "", operation) for operation in (READ, WRITE, CREATE)),
        (GROUP, "auctioneer", READ),
        (TRANSACTIONAL_ID, "auctioneer-", WRITE),
    ],
    "gateway": [
        (TOPIC, "arrivals", WRITE),
        *((TOPIC, stream, READ) for stream in ("decisions", "errors", "receipts", "campaigns")),
    ],
    "operator": [
        (TOPIC, "control", WRITE),
        *((TOPIC, stream, READ) for stream in ("results", "journal", "decisions")),
    ],
}


def secret_of(user):
    return f"secret-of-{user}"


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    require_kafka()
    folder, port = tmp_path_factory.mktemp("secured-kafka"), free_port()
    request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=kafka -keyout key.pem -out ca.pem"
    command = [program("openssl"), *request.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / "keys.pem").write_text(
        "".join((folder / f).read_text() for f in ("key.pem", "ca.pem"))
    )
    login, modules = "listener.name.secure.{}.sasl.jaas.config", "org.apache.kafka.common.security"
    scram = f"{modules}.scram.ScramLoginModule required;"
    properties = {
        "listeners": f"SECURE://127.0.0.1:{port}",
        "listener.security.protocol.map": "SECURE:SASL_SSL",
        "ssl.keystore.type": "PEM",
        "ssl.keystore.location": folder / "keys.pem",
        "sasl.enabled.mechanisms": ",".join(MECHANISMS.values()),
        login.format("plain"): f"{modules}.plain.PlainLoginModule required "
        f'user_gateway="{secret_of("gateway")}";',
        login.format("scram-sha-256"): scram,
        login.format("scram-sha-512"): scram,
        "connections.max.reauth.ms": SESSION_S * 1000,
        "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
        "super.users": "User:ANONYMOUS",  # The tests themselves, on the plain listener.
    }
    users = [
        f"{m}=[name={u},password={secret_of(u)}]" for u, m in MECHANISMS.items() if m != "PLAIN"
    ]
    with KafkaNode(folder, properties, scram_users=users) as node:
        node.secure_url = f"kafkas://127.0.0.1:{port}"
        yield node


def change_rule(site, request_type, user, rule, permission=ALLOW):
    kind, name, operation = rule
    request = request_type(
        kind, site.topic(name), PREFIXED, f"User:{user}", "*", operation, permission
    )

    async def send(_admin):
        client = AIOKafkaClient(bootstrap_servers=site.node.address)
        await client.bootstrap()
        await client.send(client.get_random_node(), request)
        await client.close()

    site.administer(send)


def allow(site, *users):
    for user in users:
        for rule in RULES[user]:
            change_rule(site, CreateAclsRequest, user, rule)


def login(site, user, password=None, option="--broker", trust=True):
    password_file = site.folder / f"{user}.password"
    password_file.write_text(password or secret_of(user))
    return [
        *(option, site.node.secure_url, "--prefix", site.prefix, "--username", user),
        *("--password-file", password_file, "--sasl-mechanism", MECHANISMS[user]),
        *(("--ca-file", site.node.folder / "ca.pem") if trust else ()),
    ]


def test_each_role_does_its_work_and_no_other(site):
    allow(site, *RULES)
    service = site.service(flags=[*login(site, "auctioneer"), "--log-level", "debug"])
    campaign, arrivals = terms("city"), bids("city", 20)
    cli("campaign", "open", site.file_of(campaign), *login(site, "operator"))
    trace = site.file_of(*arrivals, suffix=".jsonl")
    printed = cli("replay", trace, *login(site, "gateway", option="--to")).stdout
    assert json_lines(printed) == site.offline(campaign, arrivals)
    assert not cli("verify", *login(site, "operator")).stderr
    change_rule(site, CreateAclsRequest, "operator", (TOPIC, "decisions", READ), DENY)
    wait_until(lambda: "was not compared" in cli("verify", *login(site, "operator")).stderr)

    closing = cli("campaign", "close", "city", *login(site, "gateway"), status=1)
    assert "access rules do not let us" in closing.stderr
    as_gateway = {
        "security.protocol": "SASL_SSL",
        "ssl.ca.location": site.node.folder / "ca.pem",
        "sasl.mechanism": "PLAIN",
        "sasl.username": "gateway",
        "sasl.password": secret_of("gateway"),
    }
    settings = [f"-X{key}={value}" for key, value in as_gateway.items()]
    settings += ["-b", site.node.secure_url.removeprefix("kafkas://")]
    with pytest.raises(subprocess.CalledProcessError) as forging:
        site.kcat("-P", "-t", site.topic("decisions"), *settings, given=b"{}")
    assert b"authorization failed" in forging.value.stderr
    assert "secret-of" not in service.log
    assert service.events("cannot check the settings")


async def test_no_request_fails_as_a_session_runs_out(node):
    login = {"username": "gateway", "password": secret_of("gateway")}
    access = Access(BrokerSettings(node.secure_url, ca_file=node.folder / "ca.pem", **login))
    connections = Connections(access, "test")
    for _ in range(4):
        answer = await connections.ask(access.hosts[0], MetadataRequest([]), "ask", 30)
        assert answer.brokers
        await asyncio.sleep(0.4 * SESSION_S)
    connections.close_idle()


def test_a_reply_that_a_rule_refuses_fails_alone(site):
    allow(site, "auctioneer")
    change_rule(site, CreateAclsRequest, "auctioneer", (TOPIC, "errors", WRITE), DENY)
    site.create("arrivals", 1)
    site.send([bid("nowhere", "ann"), bid("city", "bob")])
    service = site.service(terms("city"), flags=login(site, "auctioneer"))
    assert site.decisions(1)[0]["user"] == "bob"
    assert "access rules" in service.wait_for("it is left out")["cause"]


def test_a_decision_that_a_rule_refuses_waits_and_moves_no_offset(site):
    allow(site, "auctioneer")
    site.create("arrivals", 1)
    service = site.service(terms("city"), flags=login(site, "auctioneer"))
    rule = "auctioneer", (TOPIC, "decisions", WRITE), DENY
    change_rule(site, CreateAclsRequest, *rule)
    site.send([bid("city", "ann")])

    wait_until(lambda: len(service.events("refused a message")) > 1, describe=lambda: service.log)
    assert site.topic("decisions") in service.events("refused a message")[0]["cause"]
    assert (site.committed(), site.read("decisions")) == ([0], [])
    change_rule(site, DeleteAclsRequest, *rule)
    assert site.decisions(1)[0]["seq"] == 1
    assert "Traceback" not in service.log


@pytest.mark.parametrize(
    ("user", "changes", "cause"),
    [
        ("auctioneer", {"password": "secret-of-nobody"}, "refused our login"),
        ("gateway", {"password": "secret-of-nobody"}, "refused our login"),
        ("auctioneer", {"trust": False}, "certificate verify failed"),
        ("auctioneer", {}, "access rules do not let us describe"),
    ],
)
def test_it_stops_with_the_cause_when_it_is_not_let_in(site, user, changes, cause):
    log = site.service(flags=login(site, user, **changes), wait=False).failure()
    assert cause in log
    assert "secret-of" not in log
