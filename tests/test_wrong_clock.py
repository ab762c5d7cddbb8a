"""The system's clock steps under a running service."""

import os
from datetime import UTC, datetime

import pytest

from tests.support.rig import Rig, arrival

SHIFTED_CLOCK = """
import pathlib, time
true_ns, shift = time.time_ns, pathlib.Path(__file__).with_name("shift")
time.time_ns = lambda: true_ns() + int(shift.read_text() or 0) * 10**9
"""


@pytest.mark.parametrize("broker", ["mosquitto", "kafka"])
async def test_bids_are_answered_at_the_true_time(broker, request, tmp_path):
    """Kafka 4 refuses a record that is stamped more than an hour ahead."""
    (tmp_path / "sitecustomize.py").write_text(SHIFTED_CLOCK)
    (shift := tmp_path / "shift").touch()
    url = request.getfixturevalue(broker).url
    with Rig(tmp_path, url, env=os.environ | {"PYTHONPATH": str(tmp_path)}) as rig:
        name = await rig.open(deliver_within="1h")
        async with rig.wire() as wire:
            for task, days in (("a", 730), ("b", -730)):
                (tmp_path / "next").write_text(str(days * 86_400))
                (tmp_path / "next").replace(shift)
                award = await wire.ask(arrival(name, user=task, tasks=[task]))
                assert (datetime.fromisoformat(award["deliver_by"]) - datetime.now(UTC)).days == 0
                assert rig.service.metric("clock_step_seconds") == pytest.approx(
                    days * 86_400, 1e-6
                )
