"""Typed clients for gateways and payers, on MQTT and on Kafka."""

from streamauction.brokers.settings import BrokerSettings
from streamauction.client.gateway import Gateway
from streamauction.client.payer import Payer
from streamauction.messages.replies import Announcement, Summary

__all__ = ["Announcement", "BrokerSettings", "Gateway", "Payer", "Summary"]
