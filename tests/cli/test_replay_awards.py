import asyncio
import json
import subprocess

import pytest

from streamauction.cli.replay_runs import gateway_name
from tests.support.commands import invoke
from tests.support.rig import arrival
from tests.support.service import COMMAND, json_lines

LINES = [
    {"user": "ann", "offer": "1", "bid": 1, "tasks": ["a", "b"]},
    {"type": "delivery", "user": "ann", "offer": "1", "tasks": ["a"]},
    {"user": "ann", "offer": "2", "bid": 1, "tasks": ["b"]},
    {"user": "bob", "offer": "1", "bid": 1, "tasks": ["c"]},
    {"user": "cy", "offer": "1", "bid": 9, "tasks": ["c"]},
    {"type": "delivery", "user": "cy", "offer": "1", "tasks": ["c"]},
    {"type": "delivery", "user": "ann", "offer": "2", "tasks": ["b"]},
]
STORY = [
    ("award", "ann", "8.00"),
    ("partly_delivered", "ann", "5.00"),
    ("award", "ann", "3.00"),
    ("award", "bob", "2.00"),
    ("not_selected", "cy", None),
    ("delivered", "ann", "3.00"),
    ("not_delivered", "bob", None),
]


def gist(text):
    return [(r.get("reason", "award"), r["user"], r["payment"]) for r in json_lines(text)]


def offline(operator, lines, *options):
    trace = lines if isinstance(lines, str) else "\n".join(map(json.dumps, lines))
    return invoke("replay", "-", "--campaign", operator.file, "--strict", *options, input=trace)


def test_awards_are_printed_on_request_and_explained(operator, tmp_path):
    operator.write(deliver_within="1h", refill="7d")
    plain = offline(operator, LINES)
    assert gist(plain.stdout) == [step for step in STORY if step[0] != "award"]
    assert "paid 8.00 EUR, lapsed 5.00 EUR" in plain.stderr
    explained = offline(operator, LINES, "--awards", "--explain").stdout
    assert gist(explained) == STORY
    assert [reply["price"] for reply in json_lines(explained)[:2]] == ["8.00", "8.00"]
    (tmp_path / "expected").write_text(explained)
    offline(operator, LINES, "--awards", "--expect", tmp_path / "expected")


def test_live_equals_offline_and_the_exported_trace_equals_both(operator):
    operator.open(deliver_within="4s", refill="7d")
    steps = [{"type": "pause"}, {"type": "resume"}]
    fed = operator.feed(steps + LINES, "--awards", "--strict")
    assert gist(fed.stdout) == STORY
    assert fed.stderr.count("are skipped") == 1
    exported = operator.books("ledger", "--format", "trace").stdout
    assert offline(operator, exported, "--awards").stdout == fed.stdout


def test_a_lapse_is_printed_in_its_place(operator):
    operator.open(deliver_within="0.2s", refill="7d")
    times = [{"time": f"2027-01-01T00:00:0{second}Z"} for second in (0, 2)]
    fed = operator.feed([LINES[0] | times[0], LINES[4] | times[1]], "--speed", 1)
    assert [decision["seq"] for decision in json_lines(fed.stdout)] == [1, 2]


def test_a_live_replay_does_not_wait_hours_for_a_lapse(operator):
    operator.open(deliver_within="2h", refill="7d")
    fed = operator.feed(LINES, "--awards")
    assert (gist(fed.stdout), "1 awards stay open" in fed.stderr) == (STORY[:-1], True)


@pytest.mark.parametrize(
    ("given", "username", "name"),
    [(None, None, "replay"), (None, "bus", "bus"), ("x", "bus", "x"), (None, "hub/7", "replay")],
)
def test_the_username_names_the_gateway(given, username, name):
    assert gateway_name(given, username) == name


def test_record_keeps_deliveries_offers_and_the_true_gateway(operator):
    operator.open(deliver_within="2h", refill="7d")
    messages = [
        arrival(operator.name, offer="1", gateway="somebody-else"),
        arrival(operator.name, type="quote"),
        arrival(operator.name, offer="1", type="delivery"),
    ]

    async def send():
        async with operator.rig.wire(gateway="phones") as wire:
            return [await wire.ask(message) for message in messages]

    command = [*COMMAND, "record", "--count", "2", "--only", operator.name, *operator.where]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as recorder:
        try:
            assert recorder.stderr.readline() == "Recording.\n"
            decision = asyncio.run(send())[-1]
            recorded = recorder.communicate(timeout=60)[0]
        finally:
            recorder.kill()
    lines = [(line.get("type"), line["offer"], line["gateway"]) for line in json_lines(recorded)]
    assert lines == [(None, "1", "phones"), ("delivery", "1", "phones")]
    assert json_lines(offline(operator, recorded).stdout) == [decision]


def test_offline_the_gateway_flag_names_the_sender(tmp_path):
    terms = {"campaign": "c", "currency": "EUR", "mechanism": "half-marginal", "tasks": {"a": 8}}
    terms |= {"deliver_within": "1h", "confirmed_by": "checker", "limits": {"gateways": ["app"]}}
    (tmp_path / "campaign.json").write_text(json.dumps(terms))
    trace, who = tmp_path / "trace.jsonl", {"campaign": "c", "user": "ann", "tasks": ["a"]}
    trace.write_text("\n".join(map(json.dumps, [who | {"bid": 1}, who | {"type": "delivery"}])))
    assert json.loads(invoke("replay", trace, "--gateway", "app").stdout)["payment"] == "4.00"
    for command in ("replay", "compare", "audit"):
        assert "Name their sender with --gateway" in invoke(command, trace, status=1).stderr
    assert "half-marginal" in invoke("compare", trace, "--gateway", "app").stdout
