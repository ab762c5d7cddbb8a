"""The programs in docs/examples, on a real Mosquitto with TLS and the access rules."""

import json
import os
import sqlite3
import subprocess
import sys
from contextlib import closing, contextmanager

from tests.support.secured import SecuredMosquitto
from tests.support.service import Service
from tests.support.shared import ROOT

USERS = 300


def example(name, broker, user, *arguments):
    environment = os.environ | {
        "STREAMAUCTION_USERNAME": user,
        "STREAMAUCTION_PASSWORD": broker.password(user),
        "STREAMAUCTION_CA_FILE": str(broker.secrets / "ca.crt"),
    }
    command = [sys.executable, ROOT / f"docs/examples/{name}.py", broker.url, *arguments]
    return {"args": command, "env": environment, "text": True}


@contextmanager
def payer_until_killed(broker, wallets):
    with subprocess.Popen(
        **example("payer", broker, "payer", wallets), stdout=subprocess.PIPE
    ) as payer:
        try:
            yield payer.stdout
        finally:
            payer.kill()


def bids(broker, users):
    """Even users win half of their task's value, and odd ones ask too much."""
    arrivals = [
        {"campaign": "c", "user": f"u{n}", "bid": 9 if n % 2 else 0.1, "tasks": [n]} for n in users
    ]
    lines = "\n".join(map(json.dumps, [*arrivals, arrivals[0] | {"campaign": "unheard-of"}]))
    return subprocess.check_output(**example("gateway", broker, "north"), input=lines).splitlines()


def test_a_payer_that_is_killed_pays_every_winner_once(tmp_path):
    terms = {"campaign": "c", "currency": "EUR", "mechanism": "half-marginal"}
    tasks = dict.fromkeys(range(2 * USERS), "2.50")
    (tmp_path / "campaign.json").write_text(json.dumps(terms | {"tasks": tasks}))
    wallets = tmp_path / "wallets.db"
    with (
        SecuredMosquitto(tmp_path / "mosquitto") as broker,
        Service(tmp_path, *broker.flags("auctioneer"), "--campaign", tmp_path / "campaign.json"),
    ):
        first = bids(broker, range(USERS))
        assert {"'u0' wins 1.25 EUR", "'u1' loses"} < set(first) and len(first) == USERS + 1
        assert any("unknown_campaign" in line for line in first)
        with payer_until_killed(broker, wallets) as printed:
            assert next(printed) == "paid 'u0' 1.25 EUR\n"
        with payer_until_killed(broker, wallets) as printed:
            assert set(first) < set(bids(broker, range(2 * USERS)))
            assert f"paid 'u{2 * USERS - 2}' 1.25 EUR\n" in printed
    with closing(sqlite3.connect(wallets)) as database:
        credited = database.execute("SELECT user, amount FROM credits ORDER BY rowid").fetchall()
    assert credited == [(f"u{n}", "1.25") for n in range(0, 2 * USERS, 2)]
