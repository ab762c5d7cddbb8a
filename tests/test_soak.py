"""The soak, made short. `python -m benchmarks.soak` runs it in full."""

import pytest

from benchmarks.soak import soak
from benchmarks.stage import Stage


@pytest.mark.parametrize("broker", ["mosquitto", "kafka"])
async def test_random_kills_lose_and_change_nothing(request, tmp_path, broker):
    stage = Stage(request.getfixturevalue(broker).url, tmp_path)
    assert "none lost" in await soak(stage, arrivals=6000, campaigns=20, kills=4, seed=1)
