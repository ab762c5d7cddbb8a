"""Answers to what gateways send: bids, deliveries and quotes."""

from collections.abc import Sequence
from contextlib import suppress

from streamauction.auction.bids import BidKey
from streamauction.auction.events import DecisionEvent
from streamauction.auction.machine import Machine
from streamauction.auction.quotes import price_of
from streamauction.brokers.interface import Inbound, Outbound
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Arrival, Delivery, GatewayMessage, Quote
from streamauction.messages.parsing import parse_gateway_message, read_object, readable_name
from streamauction.messages.replies import ErrorReply
from streamauction.messages.streams import Stream
from streamauction.monitoring.monitor import Monitor
from streamauction.service.shard_state import ShardState


class GatewayInput:
    def __init__(self, state: ShardState, monitor: Monitor, retention_ms: int) -> None:
        self._state = state
        self._monitor = monitor
        self._retention_ms = retention_ms

    async def handle(self, inbounds: Sequence[Inbound], now_ms: int) -> None:
        messages = [_parsed(inbound.payload) for inbound in inbounds]
        keys = [self._key_of(message, now_ms) for message in messages]
        await self._state.recall([key for key in keys if key])
        for inbound, message, key in zip(inbounds, messages, keys, strict=True):
            if isinstance(message, ErrorReply):
                self._refuse(message, inbound)
                continue
            try:
                self._take(message, key, inbound, now_ms)
            except RefusedError as refusal:
                self._refuse(ErrorReply.answering(message, refusal.code, refusal.message), inbound)

    def _key_of(self, message: GatewayMessage | ErrorReply, now_ms: int) -> BidKey | None:
        """None for all that is not about a bid in a campaign that still answers."""
        if not isinstance(message, Arrival | Delivery):
            return None
        machine = self._state.machines.get(message.campaign)
        if machine is None:
            return None
        closed_ms = machine.state.totals.closed_ms
        has_expired = closed_ms is not None and now_ms > closed_ms + self._retention_ms
        return None if has_expired else machine.key_of(message)

    def _take(
        self, message: GatewayMessage, key: BidKey | None, inbound: Inbound, now_ms: int
    ) -> None:
        state, name, sender = self._state, message.campaign, inbound.sender
        if name not in state.machines and not state.shard.owns(name):
            if not inbound.is_reread:  # These never wait, so it has been passed on.
                state.batch.forwards.append((name, inbound))
            return
        machine = state.machine_of(name)
        if key and isinstance(message, Arrival):
            latest = state.latest_of(key)
            machine.submit(message, sender, now_ms, latest.bid if latest else None)
            if latest and not inbound.is_reread:
                state.answer_again(latest, sender)
        elif key and isinstance(message, Delivery):
            if not (inbound.is_reread and isinstance(state.latest_of(key), DecisionEvent)):
                self._deliver(machine, message, key, sender, now_ms)
        elif isinstance(message, Quote):
            price = price_of(machine, message, sender, now_ms).encode()
            state.batch.answers.append(Outbound(Stream.RECEIPTS, sender, name, price))
        else:
            raise RefusedError("expired", "the campaign closed too long ago to answer")

    def _deliver(
        self, machine: Machine, delivery: Delivery, key: BidKey, sender: str, now_ms: int
    ) -> None:
        state = self._state
        before = state.latest_of(key)
        machine.deliver(delivery, sender, now_ms, before.bid if before else None)
        latest = state.latest_of(key)
        # The bid's own gateway gets each decision as it is made.
        if latest is None or (
            sender == latest.bid.gateway and not isinstance(before, DecisionEvent)
        ):
            return
        if isinstance(latest, DecisionEvent):
            state.answer_again(latest, sender)
        else:
            state.answer_later(latest, sender)

    def _refuse(self, error: ErrorReply, inbound: Inbound) -> None:
        machine = self._state.machines.get(error.campaign or "")
        if error.offer is not None and machine and not machine.state.outline.users_return:
            error = error.model_copy(update={"offer": None})
        reply = Outbound(Stream.ERRORS, inbound.sender, error.campaign, error.encode())
        self._state.batch.answers.append(reply)
        self._monitor.refused(error, inbound.sender)


def _parsed(payload: bytes) -> GatewayMessage | ErrorReply:
    try:
        return parse_gateway_message(payload)
    except RefusedError as refusal:
        error = ErrorReply.of(refusal)
    if b'"delivery"' in payload or b'"quote"' in payload:
        with suppress(RefusedError):
            fields = read_object(payload)
            if (about := fields.get("type")) in ("delivery", "quote"):
                request = readable_name(fields.get("request")) if about == "quote" else None
                return error.model_copy(update={"about": about, "request": request})
    return error
