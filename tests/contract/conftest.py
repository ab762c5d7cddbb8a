"""Every test here runs against each broker."""

import pytest

from tests.support.rig import rig_on

BROKERS = ["embedded", "mosquitto-5", "mosquitto-3.1.1", "kafka"]


def pytest_generate_tests(metafunc):
    kinds = BROKERS + metafunc.config.getoption("also_broker")
    marked = [pytest.param(k, marks=pytest.mark.xdist_group(f"contract-{k}")) for k in kinds]
    metafunc.parametrize("rig", marked, indirect=True, scope="package")


@pytest.fixture(scope="package")
def rig(request, tmp_path_factory):
    """Tests share it, with campaigns of their own. One that stops the service starts it again."""
    with rig_on(request.param, request, tmp_path_factory.mktemp("rig")) as running:
        yield running
