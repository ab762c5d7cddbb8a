import json
import subprocess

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
