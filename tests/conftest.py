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
