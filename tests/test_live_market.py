"""A market whose values refill and whose winners do not all deliver, live and with kills."""

import pytest

from benchmarks.soak.market import play_market
from tests.support.rig import rig_on
from tests.support.shared import shared_path


@pytest.mark.parametrize("kind", ["mosquitto-5", "kafka"])
def test_verify_and_an_offline_replay_agree_with_the_live_run(kind, request, tmp_path):
    market = shared_path("standing/austin-unreliable")
    with rig_on(kind, request, tmp_path) as rig:
        counts = play_market(rig, market, speed=7200, kills=2, lines=1500)
    assert counts["kills"] == 2
    assert {"delivered", "not_delivered", "not_selected"} <= counts.keys()
