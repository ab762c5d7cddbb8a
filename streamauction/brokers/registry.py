"""Every broker, by its URL scheme. Each is imported on first use."""

from importlib import import_module

from streamauction.brokers.interface import Broker
from streamauction.brokers.settings import BrokerSettings, scheme_of

_BROKERS = {
    "mqtt": "mqtt.broker:MqttBroker",
    "kafka": "kafka.broker:KafkaBroker",
}


def broker_for(settings: BrokerSettings) -> Broker:
    module, name = _BROKERS[scheme_of(settings).removesuffix("s")].split(":")
    broker: Broker = getattr(import_module(f"{__package__}.{module}"), name)(settings)
    broker.settings = settings
    broker.address = f"{settings.url} under the prefix {settings.prefix!r}"
    return broker
