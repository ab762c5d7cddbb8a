"""Every test here runs against each broker."""

import pytest

from tests.support.rig import rig_on

BROKERS = [
    pytest.param(kind, marks=pytest.mark.xdist_group(f"contract-{kind}"))
    for kind in ("embedded", "mosquitto-5", "mosquitto-3.1.1", "kafka")
]


@pytest.fixture(scope="package", params=BROKERS)
def rig(request, tmp_path_factory):
    """Tests share it, with campaigns of their own. One that stops the service starts it again."""
    with rig_on(request.param, request, tmp_path_factory.mktemp("rig")) as running:
        yield running
