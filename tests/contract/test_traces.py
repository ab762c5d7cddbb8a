import json
import subprocess

from tests.support.commands import invoke
from tests.support.service import COMMAND, cli, json_lines, wait_until
from tests.support.shared import ROOT, shared_path


def test_porto_live_equals_porto_offline_with_a_kill_halfway(rig):
    market = shared_path("markets/porto")
    lines = (market / "arrivals.jsonl").read_text().splitlines(keepends=True)
    rig.cli("campaign", "open", market / "campaign.json")
    command = [*COMMAND, "replay", "-", "--to", rig.url, *rig.options]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    ) as feed:
        live = []
        for start in range(0, len(lines), 99):
            feed.stdin.writelines(lines[start : start + 99])
            feed.stdin.flush()
            if start == 495:
                rig.service.kill()
                rig.service.start()
            live += [feed.stdout.readline() for _ in lines[start : start + 99]]
    assert feed.returncode == 0
    assert "".join(live) == cli("replay", market / "arrivals.jsonl").stdout
    assert "all 990 decisions confirmed" in rig.books("verify", "porto").stdout


def test_a_recording_and_the_books_agree_with_what_was_fed(rig, tmp_path):
    example, recording = ROOT / "replay/city", tmp_path / "recording.jsonl"
    expected = (example / "decisions.jsonl").read_text()
    rig.cli("campaign", "open", example / "campaign.json")
    command = [*COMMAND, "record", "--broker", rig.url, *rig.options, "--out", recording]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as recorder:
        assert recorder.stderr.readline() == "Recording.\n"
        assert rig.feed(example / "arrivals.jsonl").stdout == expected
        last_user = json_lines(expected)[-1]["user"]
        wait_until(lambda: f'"{last_user}"' in recording.read_text())
        recorder.terminate()
    assert cli("replay", recording, "--campaign", example / "campaign.json").stdout == expected

    booked = json.loads(rig.books("ledger", "city", "--format", "json").stdout)
    decisions = json_lines(expected)
    assert [(r["id"], r["payment"]) for r in booked] == [(d["id"], d["payment"]) for d in decisions]
    winner = next(decision for decision in decisions if decision["accepted"])
    assert f"is paid {winner['payment']} EUR" in rig.books("explain", "city", winner["user"]).stdout


def test_the_exported_trace_reproduces_a_campaign_whose_deliveries_race_their_deadlines(
    rig, tmp_path
):
    city = ["city", "--arrivals", 300, "--cells", 300, "--undelivered", 0.2, "--incomplete", 0.3]
    invoke("generate", *city, "--deliver-within", "2h", "--out", tmp_path)
    terms = json.loads((tmp_path / "campaign.json").read_text())
    name, fed = terms["campaign"], (tmp_path / "arrivals.jsonl").read_text()
    terms |= {"campaign": "racing", "mechanism": "online-smart", "deliver_within": "0.1s"}
    terms |= {"observe": 30, "opens_at": None, "closes_at": None}
    (tmp_path / "campaign.json").write_text(json.dumps(terms))
    rig.cli("campaign", "open", tmp_path / "campaign.json")
    live = rig.feed("-", input=fed.replace(f'"{name}"', '"racing"')).stdout

    rig.books("ledger", "racing", "--format", "trace", "--out", tmp_path / "trace.jsonl")
    offline = invoke("replay", tmp_path / "trace.jsonl", "--strict").stdout
    assert sorted(offline.splitlines()) == sorted(live.splitlines())
    assert "not_delivered" in live
    assert "all 300 decisions confirmed" in rig.books("verify", "racing").stdout
