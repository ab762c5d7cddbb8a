import asyncio
import gzip
import json
from random import Random

import pytest

from streamauction import Arrival
from streamauction.replay.feeding import paced
from tests.simulation.clock import VirtualLoop
from tests.support.bad_arrivals import BAD_ARRIVALS
from tests.support.commands import invoke
from tests.support.rig import Rig, arrival
from tests.support.service import json_lines
from tests.support.shared import ROOT

WALK = ROOT / "replay/walkthrough"
TRACE = WALK / "arrivals.jsonl"
CAMPAIGN = ["--campaign", WALK / "campaign.json"]
EXAMPLES = sorted((ROOT / "replay").glob("*/decisions*.jsonl"))


@pytest.mark.parametrize("expected", EXAMPLES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_each_example_gives_its_recorded_decisions(expected):
    mechanism = expected.stem.partition(".")[2] or "online-smart"
    trace = expected.parent / "arrivals.jsonl"
    result = invoke("replay", trace, "--mechanism", mechanism, "--expect", expected)
    assert result.stdout == expected.read_text()
    assert ("not truthful" in result.stderr) == (mechanism in ("smart", "online-smart-paper"))


def test_the_walk_through_of_the_paper():
    result = invoke("replay", TRACE, *CAMPAIGN, "--mechanism", "smart")
    paid = {d["user"]: d["payment"] for d in json_lines(result.stdout) if d["accepted"]}
    assert paid == {"u2": "8.00", "u3": "7.00", "u5": "8.00"}
    assert "utility 27.00 EUR" in result.stderr
    assert "utility 20.00 EUR" in invoke("replay", TRACE, "--mechanism", "m-sensing").stderr


def test_a_refusal_names_no_offer_where_offers_are_ignored():
    line = json.dumps({"user": "ann", "offer": "trip", "bid": -1, "tasks": []})
    refusal = invoke("replay", "-", *CAMPAIGN, input=line).stderr.splitlines()[0]
    assert list(json.loads(refusal)) == ["type", "code", "message", "campaign", "user", "line"]


def test_explain_adds_the_phase_the_price_and_the_rule():
    first, _, third, *_ = json_lines(invoke("replay", TRACE, "--explain").stdout)
    assert (first["phase"], first["price"], first["rule"]) == ("observing", None, "observed")
    assert (third["phase"], third["price"], third["rule"]) == ("deciding", "17.00", "add")


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        (lambda text: text.replace("17.00", "17.01"), 'line 3: payment is "17.00", and "17.01"'),
        (lambda text: text.rsplit("{", 1)[0], "ends before decision 5"),
        (lambda text: text + text, "goes on at line 6"),
        (lambda text: "{}", "line 1: is not a decision"),
    ],
)
def test_expect_fails_at_the_first_difference(tmp_path, edit, words):
    (tmp_path / "expected").write_text(edit((WALK / "decisions.jsonl").read_text()))
    assert words in invoke("replay", TRACE, "--expect", tmp_path / "expected", status=1).stderr


def test_bad_lines_and_repeats_change_no_decision():
    bad = [payload for payload, _, _ in BAD_ARRIVALS.values() if payload]
    good = TRACE.read_bytes()
    trace = gzip.compress(
        good + b"\n".join(bad).replace(b"CAMPAIGN", b"walkthrough") + b"\n" + good
    )
    result = invoke("replay", "-", *CAMPAIGN, input=trace)
    assert result.stdout == (WALK / "decisions.jsonl").read_text()
    assert [error["line"] for error in json_lines(result.stderr)] == list(range(6, 6 + len(bad)))
    invoke("replay", "-", *CAMPAIGN, "--strict", input=trace, status=1)


def test_every_option_can_come_from_the_environment():
    environment = {"STREAMAUCTION_MECHANISM": "m-sensing", "STREAMAUCTION_EXPLAIN": "1"}
    assert json_lines(invoke("replay", TRACE, env=environment).stdout)[0]["rule"] == "m-sensing"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["nowhere.jsonl", *CAMPAIGN], "nowhere.jsonl"),
        ([TRACE, "--campaign", TRACE], "arrivals.jsonl"),
        ([TRACE, "--to", "http://127.0.0.1"], "must start with one of mqtt://"),
        ([TRACE, "--to", "mqtt://127.0.0.1:port"], "SCHEME://HOST:PORT"),
        ([TRACE, "--to", "mqtt://ann:secret@127.0.0.1"], "keep credentials out"),
        ([TRACE, "--to", "mqtt://127.0.0.1", "--gateway", "a/#"], "without / + or #"),
        ([TRACE, "--to", "mqtt://127.0.0.1", "--prefix", "a+"], "the prefix"),
    ],
)
def test_a_mistake_gets_one_line(arguments, words):
    message = invoke("replay", *arguments, status=1).stderr
    assert words in message and "secret" not in message and message.count("\n") == 1


def test_a_live_replay_holds_sealed_bids(tmp_path, mosquitto):
    with Rig(tmp_path, mosquitto.url) as rig:
        rig.cli("campaign", "open", WALK / "campaign.json", "--mechanism", "m-sensing")
        times = ["2027-01-01T00:00:00Z", "2027-01-01T00:01:00Z"]
        trace = b"\n".join(arrival("walkthrough", at, tasks=["t1"], time=at) for at in times)
        fed = rig.feed("-", "--speed", 60, "--no-wait", input=trace.decode())
        assert (fed.stdout, "2 sealed bids are stored" in fed.stderr) == ("", True)
        closed = json.loads(rig.cli("campaign", "close", "walkthrough", "--json").stdout)
        assert (closed["phase"], closed["last_seq"], closed["spend"]) == ("closed", 2, "1.00")
        rig.service.stop()
        assert "is the auctioneer running" in rig.feed(TRACE, "--timeout", 0.5, status=1).stderr


@pytest.mark.parametrize(("speed", "gaps_s"), [(1, [60, 180]), (60, [1, 3]), (0, [0, 0])])
def test_arrivals_keep_their_recorded_pace(speed, gaps_s):
    times = [f"2027-01-01T00:0{minute}:00Z" for minute in (1, 2, 4)]
    lines = enumerate(Arrival(campaign="c", user=at, bid=1, tasks=[], time=at) for at in times)

    async def moments():
        return [asyncio.get_running_loop().time() async for _ in paced(lines, speed, piped=False)]

    with asyncio.Runner(loop_factory=lambda: VirtualLoop(Random(0))) as runner:
        first, *later = runner.run(moments())
    assert [moment - first for moment in later] == pytest.approx(gaps_s)
