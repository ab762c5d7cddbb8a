import os
import pty
import signal
import subprocess
import sys

import pytest

from streamauction.cli.main import main
from tests.support.commands import invoke
from tests.support.service import COMMAND, Service, json_lines, wait_until
from tests.support.shared import ROOT

HEAVY = {"numpy", "scipy", "highspy", "matplotlib", "h3"}


def test_no_help_imports_a_numerical_library():
    script = (
        "import sys; from streamauction.cli.main import main\n"
        "for name in [[]] + [[name] for name in main.list_commands(None)]:\n"
        "    main([*name, '--help'], standalone_mode=False)\n"
        "print(*sys.modules, file=sys.stderr)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    assert done.stdout.count("Usage:") == 1 + len(main.list_commands(None))
    assert not HEAVY & set(done.stderr.split())


@pytest.mark.parametrize("campaign", [[], ["--campaign", ROOT / "replay/city/campaign.json"]])
def test_the_line_that_serve_prints_sends_a_first_arrival(tmp_path, campaign):
    with Service(tmp_path, "--embedded-port", 0, *campaign) as service:
        line = wait_until(lambda: service.log.partition("another terminal:\n")[2].split("\n")[0])
        pasted = subprocess.run(line, shell=True, capture_output=True, text=True, check=True)
        assert json_lines(pasted.stdout)[0]["seq"] == 1
        assert service.stop() == 0


def test_logs_on_a_terminal_are_readable_and_names_cannot_drive_it(tmp_path):
    campaign = tmp_path / "campaign.toml"
    campaign.write_text(
        'campaign = "a\\u001b[2J\\nb"\ncurrency = "EUR"\nmechanism = "smart"\ntasks = {t = 1}\n'
    )
    screen, terminal = pty.openpty()
    options = ["--data", tmp_path, "--embedded-port", "0", "--http", "off", "--campaign", campaign]
    with subprocess.Popen(
        [*COMMAND, "serve", *options], stdout=terminal, stderr=terminal
    ) as serving:
        os.close(terminal)
        shown = b""
        while b"another terminal" not in shown:
            shown += os.read(screen, 4096)
        serving.send_signal(signal.SIGINT)
    os.close(screen)
    assert serving.returncode == 0
    assert b"campaign opened" in shown and b"not truthful" in shown and b"collecting" in shown
    assert b'"event"' not in shown and b"\x1b[2J" not in shown


def test_other_terms_under_a_known_name_stop_the_start(tmp_path, mosquitto):
    original = ROOT / "replay/walkthrough/campaign.json"
    (tmp_path / "edited.json").write_text(original.read_text().replace("8.00", "8.50"))
    with Service(tmp_path, "--broker", mosquitto.url, "--campaign", original) as service:
        service.stop()
        service.arguments[-1] = tmp_path / "edited.json"
        assert "opened with other terms" in service.start(wait=False).failure()


def test_a_campaign_that_needs_an_absent_extra_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    trace = ROOT / "replay/walkthrough/arrivals.jsonl"
    assert "[analysis]" in invoke("replay", trace, "--mechanism", "vcg", status=1).stderr


def test_a_command_that_leaves_a_thread_behind_still_ends_with_its_own_status(mosquitto):
    command = [*COMMAND, "replay", "-", "--to", mosquitto.url, "--timeout", "0.3"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as reading:
        reading.stdin.write(b'{"campaign": "c", "user": "u", "bid": 1, "tasks": []}\n')
        reading.stdin.flush()
        assert reading.wait(60) == 1
        assert b"no answer" in reading.stderr.read()
