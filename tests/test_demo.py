"""Both demonstrations, as a user runs them. test_packaging runs the first when it is installed."""

import json
import signal
import subprocess
from decimal import Decimal
from urllib.request import urlopen

from tests.support.service import COMMAND, cli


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
