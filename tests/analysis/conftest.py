import json

import pytest
from click.testing import CliRunner

from streamauction.cli.main import main


@pytest.fixture
def run():
    def invoke(*arguments):
        return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)

    return invoke


@pytest.fixture
def write_trace(tmp_path):
    """Offers are (user, bid, tasks) or whole lines. Each letter of `tasks` is one task."""

    def write(values, offers, **terms):
        campaign = {"campaign": "c", "currency": "EUR", "tasks": values, "observe": 0} | terms
        (tmp_path / "campaign.json").write_text(json.dumps(campaign))
        lines = [
            offer
            if isinstance(offer, str)
            else json.dumps({"user": offer[0], "bid": offer[1], "tasks": list(offer[2])})
            for offer in offers
        ]
        (tmp_path / "arrivals.jsonl").write_text("\n".join(lines))
        return tmp_path / "arrivals.jsonl"

    return write


@pytest.fixture
def walk_through(write_trace):
    values = dict(zip("abcdef", [8, 10, 8, 9, 9, 6], strict=True))
    offers = [("u1", 8, "bcdf"), ("u2", 6, "abf"), ("u3", 6, "cef"), ("u4", 7, "e"), ("u5", 2, "d")]
    return lambda **terms: write_trace(values, offers, **{"observe": 2} | terms)
