"""The demonstrations, as a user runs them. test_packaging runs them when they are installed."""

import json
import re
import signal
import subprocess
from decimal import Decimal
from urllib.request import urlopen

from playwright.sync_api import expect

from tests.support.browser import cells_measured, chromium, page_of
from tests.support.demo import link_in, phone_demo
from tests.support.service import COMMAND, cli, wait_until


def test_the_liar_wins_and_is_not_paid_and_its_places_go_to_another():
    told = cli("demo").stdout
    _, _, _, liar, walker, end = told.split("\n\n")
    assert "liar" in liar and "Wins: 7.00" in liar and "is paid nothing" in liar
    assert "is paid 7.00" in walker
    assert "12.00 EUR bought readings worth 24.00" in end and "7.00 were not paid" in end
    assert max(map(len, told.splitlines())) <= 80


def test_the_citys_days_end_with_deliveries_and_lapses_on_the_page():
    command = [*COMMAND, "demo", "--watch", "--rate", "300", "--http", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as demo:
        try:
            page = next(line for line in demo.stdout if "Watch at" in line).split()[-1]
            next(line for line in demo.stdout if "until Ctrl-C" in line)
            with urlopen(f"{page}page/overview") as answer:
                chosen = json.load(answer)["chosen"]
        finally:
            demo.send_signal(signal.SIGINT)
        assert (demo.wait(), demo.stderr.read()) == (0, "")
    status = chosen["status"]
    assert (status["phase"], status["last_seq"], status["refill"]) == ("closed", 2880, "0.8s")
    assert Decimal(status["spend"]) > 0 and Decimal(status["lapsed"]) > 0
    assert chosen["history"]["paid"][-1] == float(status["spend"])


def test_at_a_desk_a_click_is_a_walk_that_is_paid_and_mapped(tmp_path):
    with phone_demo(*COMMAND) as words, chromium() as browser, page_of(browser) as page:
        page.goto(link_in(words))
        page.get_by_role("button", name="I agree").click()
        page.get_by_role("button", name="Start riding").click()
        expect(page.locator("#status")).to_contain_text("This cell is done")
        page.locator("#map").click(position={"x": 440, "y": 20})
        wait_until(lambda: len(cells_measured(page)) > 1)
        page.get_by_role("button", name="Stop").click()
        expect(page.locator("#earned")).not_to_have_text("0.00 EUR")

        cli(*words[words.index("export") - 1 : words.index("map.html") + 1], cwd=tmp_path)
        page.goto((tmp_path / "map.html").as_uri())
        expect(page.locator("body")).to_contain_text(re.compile(r"readings bought in \d+ cells"))
        expect(page.locator(".map-legend")).to_contain_text("Typical noise, dB")
