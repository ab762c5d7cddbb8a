import pytest
import structlog
from hypothesis import HealthCheck, settings

pytest_plugins = ["tests.support.kafka", "tests.support.mosquitto", "tests.support.other_brokers"]

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _logs_as_at_the_start():
    """A command that ran in this process may have set their level."""
    structlog.reset_defaults()
