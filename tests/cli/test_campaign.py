import asyncio
import json
import signal
from subprocess import DEVNULL, PIPE

import pytest

from streamauction import Campaign
from streamauction.books.outlook import outlook_of
from streamauction.brokers.registry import broker_for
from streamauction.client import BrokerSettings
from streamauction.messages.cautions import cautions_about
from streamauction.messages.moments import from_ms
from streamauction.messages.streams import Stream
from tests.support.commands import invoke
from tests.support.rig import arrival
from tests.support.service import COMMAND
from tests.support.terminal import on_a_terminal

FAR = "2999-01-01T00:00:00Z"
HOUR_MS = 3_600_000
GUARDED = {"deliver_within": "1h", "limits": {"tasks_per_bid": 2}}


def campaign(**terms):
    tasks = {"a": 10, "b": 6, "c": 4}
    defaults = {"currency": "EUR", "mechanism": "half-marginal", "tasks": tasks}
    return Campaign(campaign="c", **defaults | terms)


def bid(operator, user, task):
    async def send():
        async with operator.rig.wire(gateway="phones") as wire:
            return await wire.ask(arrival(operator.name, user, tasks=[task]))

    return asyncio.run(send())


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"deliver_within": None}, "pays on a promise"),
        ({"limits": None}, "has no limits"),
        ({"limits": {"own_users": False, "blocked_users": []}}, "has no limits"),
        ({"budget": 0}, "budget is 0"),
        ({"budget_per_day": "0.00"}, "budget_per_day is 0"),
        ({"limits": {"paid_per_user": 0, "own_users": False}}, "paid_per_user is 0"),
        ({"limits": {"gateways": []}}, "gateways is empty"),
        ({"tasks": {"a": 0}}, "every task is worth 0"),
        ({"mechanism": "online-smart", "observe": 0}, "observe is 0"),
        ({"mechanism": "online-smart", "expected_arrivals": 2}, "is under 3"),
        ({"mechanism": "online-smart", "observe_until": from_ms(5)}, "observe_until has passed"),
        ({"mechanism": "online-smart-paper", "observe": 5}, "not truthful"),
    ],
)
def test_each_risk_and_slip_gets_one_warning(terms, words):
    assert cautions_about(campaign(**GUARDED), 9) == []
    (caution,) = cautions_about(campaign(**GUARDED | terms), 9)
    assert words in caution


@pytest.mark.parametrize(
    ("terms", "bounds"),
    [
        ({}, ("20.00", "the tasks' value", None)),
        ({"groups": {"g": {"tasks": ["a", "b"], "cap": 11}}}, ("15.00", "the tasks' value", None)),
        ({"budget": 7}, ("7.00", "budget", None)),
        (
            {"budget_per_day": 3, "closes_at": from_ms(48 * HOUR_MS)},
            ("6.00", "budget_per_day", "3.00"),
        ),
        ({"refill": "6h"}, (None, None, "100.00")),
        (
            {"refill": "6h", "closes_at": from_ms(59 * HOUR_MS)},
            ("140.00", "the tasks' value", "100.00"),
        ),
        (
            {"refill": "6h", "limits": {"gateways": ["x", "y"], "paid_per_gateway": 4}},
            (None, None, "8.00"),
        ),
    ],
)
def test_the_most_that_could_be_spent(terms, bounds):
    facts = outlook_of(campaign(**terms), 23 * HOUR_MS)
    assert (facts["most_spend"], facts["bounded_by"], facts["most_spend_per_day"]) == bounds


def test_a_dry_run_needs_no_broker(tmp_path):
    (tmp_path / "c.json").write_bytes(campaign().encode())
    command = ["campaign", "open", tmp_path / "c.json", "--dry-run", "--broker", "no://where"]
    shown = invoke(*command, "--budget", 12)
    assert dict(line.split(None, 1) for line in shown.stdout.splitlines()).items() >= {
        *[("tasks", "3"), ("total_value", "20.00"), ("most_spend", "12.00")]
    }
    assert "on a promise" in shown.stderr and "no limits" in shown.stderr
    assert "With edition = 2" in shown.stderr
    assert len(json.loads(invoke(*command, "--json").stdout)["warnings"]) == 3
    assert "has passed" in invoke(*command, "--closes-at", "2001-01-01T00:00Z", status=1).stderr


def test_opening_warns_once_and_a_past_close_does_not_use_up_the_name(operator):
    assert "has passed" in operator.open(closes_at="2001-01-01T00:00:00Z", status=1).stderr
    for _ in range(2):
        opened = operator.open()
        assert (opened.stderr.count("on a promise"), "Warning" in opened.stdout) == (1, False)
    for words in ("on a promise", "no limits"):
        assert [e["campaign"] for e in operator.rig.service.events(words)].count(operator.name) == 1


def test_amend_changes_only_what_it_names(operator, tmp_path):
    operator.open(budget=9, limits={"tasks_per_bid": 2, "blocked_users": ["eve"]})
    status = operator.status("amend", "--budget-per-day", "4.5", "--closes-at", FAR)
    assert [status[k] for k in ("budget", "budget_per_day", "closes_at")] == ["9.00", "4.50", FAR]

    edits = ["paid-per-user=1.5", "blocked_users+=al, 007", "blocked_users-=eve", "own_users=TRUE"]
    status = operator.status("amend", *(f"--limit={edit}" for edit in edits))
    kept = {"blocked_users": ["007", "al"], "own_users": True, "paid_per_user": "1.50"}
    assert status["limits"] == kept | {"tasks_per_bid": 2}

    status = operator.status("amend", "--remove", "budget", "--remove", "limits.tasks_per_bid")
    assert (status["budget"], status["budget_per_day"], status["limits"]) == (None, "4.50", kept)

    (tmp_path / "limits.toml").write_text("[limits]\ngateways = ['x']")
    status = operator.status("amend", "--limits", tmp_path / "limits.toml")
    assert status["limits"] == {"gateways": ["x"]}
    assert "is 0" in operator.do("amend", "--limits", '{"paid_per_user": 0.0}').stderr
    assert "limits" not in operator.status("amend", "--remove", "paid_per_user")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--limit", "task_per_bid=2"], "did you mean tasks_per_bid?"),
        (["--limit", "tasks_per_bid"], "NAME=VALUE"),
        (["--limit", "tasks_per_bid+=1"], "only for gateways"),
        (["--limit", "tasks_per_bid=many"], "tasks_per_bid: must be a whole number"),
        (["--limit", "gateways-=x"], "every gateway may bid"),
        (["--limit", "gateways=[{}]"], "must be text"),
        (["--limits", '{"budget": 1}'], "limits.budget: is not a known key"),
        (["--limits", "{nonsense"], "is not JSON"),
        (["--remove", "mechanism"], "does not know mechanism"),
        (["--remove", "budget", "--budget", 1], "both set and removed"),
        (["--budget", "1.234"], "more than 2 decimals"),
        (["--closes-at", "2001-01-01T00:00:00Z"], "has passed"),
        (["--closes-at", "2999-01-01"], "needs a time zone"),
    ],
)
def test_a_bad_amendment_is_named(operator, arguments, words):
    operator.open()
    assert words in operator.do("amend", *arguments, status=1).stderr


def test_terms_prints_a_file_that_open_and_replay_read(operator, tmp_path):
    operator.open(**GUARDED)
    operator.do("amend", "--budget", 3)
    (tmp_path / "terms.json").write_text(operator.do("terms").stdout)
    invoke("campaign", "open", tmp_path / "terms.json", *operator.where)
    trace = '{"user": "ann", "bid": 1, "tasks": ["a"]}\n'
    trace += '{"type": "delivery", "user": "ann", "tasks": ["a"]}'
    replayed = invoke("replay", "-", "--campaign", tmp_path / "terms.json", input=trace)
    assert json.loads(replayed.stdout)["payment"] == "3.00"


def test_pause_resume_void_and_a_close_that_waits_for_deliveries(operator):
    operator.open(**GUARDED)
    assert operator.status("pause")["phase"] == "paused"
    assert bid(operator, "ann", "a")["code"] == "paused"
    operator.do("resume")
    assert [bid(operator, *each)["payment"] for each in ("xa", "yb")] == ["5.00", "3.00"]
    assert "no such bid" in operator.do("void", "z", status=1).stderr
    operator.do("void", "y")

    closed = operator.do("close")
    shown = dict(line.split(None, 1) for line in closed.stdout.splitlines())
    money = {"paid": "0.00", "reserved": "5.00", "lapsed": "3.00", "phase": "delivering"}
    assert shown.items() >= money.items() and "open awards (1)" in closed.stderr
    listed = [
        line.split() for line in invoke("campaign", "list", *operator.where).stdout.split("\n")
    ]
    assert listed[0][-3:] == ["paid", "reserved", "lapsed"]
    assert [row[5::2] for row in listed if operator.name in row] == [["0.00", "5.00", "3.00"]]
    assert "still delivering" in operator.do("close", "--wait", "--timeout", 2, status=1).stderr
    operator.do("void", "x")
    assert operator.status("close", "--wait")["phase"] == "closed"


def test_close_asks_on_a_terminal(operator):
    operator.open()
    close = ["campaign", "close", operator.name, *operator.where]
    assert b"never take bids again" in on_a_terminal(*close, typed=b"\n", status=1)
    assert operator.status()["phase"] == "deciding"
    assert b"closed_at" in on_a_terminal(*close, typed=b"y\n")
    assert b"[y/N]" not in on_a_terminal(*close, "--yes")


def test_ctrl_c_after_sending_says_that_it_may_still_take_effect(shared_rig):
    unserved = BrokerSettings(shared_rig.url, prefix="unserved")
    command = [*COMMAND, "campaign", "close", "c", "--broker", unserved.url, "--prefix", "unserved"]

    def as_in_the_foreground():
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    async def interrupt():
        async with broker_for(unserved).channel({Stream.CONTROL: None}) as channel:
            process = await asyncio.create_subprocess_exec(
                *command, stdin=DEVNULL, stderr=PIPE, preexec_fn=as_in_the_foreground
            )
            await asyncio.wait_for(channel.receive(), 60)
            process.send_signal(signal.SIGINT)
            return await process.stderr.read(), await process.wait()

    said, status = asyncio.run(interrupt())
    assert (b"the close may still take effect" in said, status) == (True, 1)
