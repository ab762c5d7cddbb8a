"""Topics that others made, and clusters that limit what we may make."""

import runpy
import subprocess
from pathlib import Path

import pytest

from streamauction.brokers.embedded import free_port
from tests.kafka.site import Site, bid, terms
from tests.support.kafka import KafkaNode, require_kafka
from tests.support.service import cli
from tests.support.shared import ROOT

POLICY = Path(__file__).with_name("HostedPolicy.java")


@pytest.mark.parametrize(
    "stream", ["arrivals", "control", "decisions", "errors", "receipts", "results", "journal"]
)
def test_it_refuses_a_compacted_topic(site, stream):
    site.create(stream, 1, cleanup_policy="compact,delete" if stream == "control" else "compact")
    assert f"{site.topic(stream)} is compacted" in site.service(wait=False).failure()


def test_it_stops_when_a_topic_becomes_compacted(site):
    service = site.service()
    site.configure("arrivals", cleanup_policy="compact")
    assert "arrivals is compacted" in service.failure()


def test_it_warns_at_each_start_of_what_can_lose_messages(site):
    site.create("arrivals", 1, retention_ms=60_000)
    site.create("decisions", 1, retention_bytes=1 << 30, retention_ms=-1)
    site.create("summaries", 1)
    service = site.service()
    assert service.stop() == 0
    service.start()
    warnings = [e["event"] for e in service.events(site.prefix) if e["level"] == "warning"]
    assert site.topic("journal") in warnings.pop(0).partition("weakly replicated")[2]
    assert [warning.removeprefix(f"{site.prefix}.") for warning in warnings] == [
        "decisions will expire; set retention.bytes=-1",
        "arrivals may expire unread; set retention.ms to a day or more",
        "arrivals trusts its senders' clocks; set message.timestamp.type=LogAppendTime",
        "summaries will expire; set cleanup.policy=compact",
    ]


def test_a_hosted_cluster_gets_the_settings_that_it_allows(tmp_path, monkeypatch):
    require_kafka()
    jars = runpy.run_path(ROOT / "deploy/local-kafka")["fetch_jars"]()
    compiler = ["java", "-m", "jdk.compiler/com.sun.tools.javac.Main", "-proc:none"]
    subprocess.run(
        [*compiler, "-cp", next(jars.glob("kafka-clients-*")), "-d", tmp_path, POLICY], check=True
    )
    monkeypatch.setenv("CLASSPATH", str(tmp_path))
    tokens_port, modules = free_port(), "org.apache.kafka.common.security"
    properties = {
        "create.topic.policy.class.name": POLICY.stem,
        "listeners": f"TOKENS://127.0.0.1:{tokens_port}",
        "listener.security.protocol.map": "TOKENS:SASL_PLAINTEXT",
        "sasl.enabled.mechanisms": "OAUTHBEARER",
        "listener.name.tokens.oauthbearer.sasl.jaas.config": f"{modules}.oauthbearer."
        'OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="node";',
    }
    with KafkaNode(tmp_path / "kafka", properties) as node, Site(node, tmp_path) as site:
        service = site.service(terms("city"))
        site.send([bid("city", "ann")])
        assert site.decisions(1)[0]["user"] == "ann"
        first, second = (event["refused"] for event in service.events("asking for less"))
        assert site.topic("journal") in first
        assert list(second) == [site.topic("state")]
        assert not service.events("expire")

        monkeypatch.setenv("STREAMAUCTION_PASSWORD", "secret")
        login = ["--broker", f"kafka://127.0.0.1:{tokens_port}", "--username", "ann"]
        assert "IAM of Amazon MSK" in cli("ledger", *login, status=1).stderr
