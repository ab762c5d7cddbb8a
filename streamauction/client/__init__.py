"""Typed clients for gateways and payers, on MQTT and on Kafka."""

from streamauction.brokers.settings import BrokerSettings
from streamauction.client.gateway import Gateway
from streamauction.client.payer import Payer
from streamauction.messages.replies import Summary

__all__ = ["BrokerSettings", "Gateway", "Payer", "Summary"]
