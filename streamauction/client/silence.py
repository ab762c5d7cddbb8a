"""Telling a person early that nobody answers, as a wrong prefix looks just like that."""

import logging

from streamauction.brokers.interface import Broker

MENTION_AFTER_S = 5.0

# With no handler set up, Python prints a warning on standard error.
_log = logging.getLogger("streamauction.client")


def mention_silence(broker: Broker) -> None:
    _log.warning("No auctioneer has answered yet at %s. Still trying.", broker.address)


def no_answer(broker: Broker, timeout_s: float, trouble: str | None) -> str:
    hint = f" (last, {trouble})" if trouble else ""
    return f"no answer within {timeout_s:g} s{hint}; is the auctioneer running at {broker.address}?"
