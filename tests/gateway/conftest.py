import pytest

from streamauction.gateway.earning import agent
from tests.gateway.site import PATIENCE_S, site_on
from tests.support.rig import rig_on


@pytest.fixture(scope="package")
def rig(request, tmp_path_factory):
    """Tests share it, with campaigns of their own."""
    with rig_on("mosquitto-5", request, tmp_path_factory.mktemp("rig")) as running:
        yield running


@pytest.fixture
async def site(rig, tmp_path):
    async with site_on(rig, tmp_path / "gateway") as running:
        yield running


@pytest.fixture(autouse=True)
def patient_finish(monkeypatch):
    """On a busy machine, a finish would answer before its outcome is known."""
    monkeypatch.setattr(agent, "_FINISH_WAIT_S", PATIENCE_S)
