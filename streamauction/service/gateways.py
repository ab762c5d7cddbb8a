"""Answers to what gateways send: bids, deliveries and quotes."""

from collections import OrderedDict
from collections.abc import Sequence
from contextlib import suppress

from streamauction.auction.bids import BidKey
from streamauction.auction.events import DecisionEvent, Lapsed
from streamauction.auction.inputs import LateDelivery, Sent
from streamauction.auction.machine import Machine
from streamauction.auction.quotes import price_of
from streamauction.brokers.interface import Inbound, Outbound
from streamauction.errors import RefusedError
from streamauction.messages.arrival import Delivery, GatewayMessage, Quote
from streamauction.messages.parsing import parse_gateway_message, read_object, readable_name
from streamauction.messages.plain_bids import AnyBid, read_plain_bid
from streamauction.messages.replies import ErrorReply
from streamauction.messages.streams import Stream
from streamauction.monitoring.monitor import Monitor
from streamauction.service.message_cost import names_in_quote
from streamauction.service.shard_state import ShardState

_Message = AnyBid | GatewayMessage
_AboutABid = AnyBid | Delivery
_LATE_REMEMBERED = 10_000


class GatewayInput:
    def __init__(self, state: ShardState, monitor: Monitor, retention_ms: int) -> None:
        self._state = state
        self._monitor = monitor
        self._retention_ms = retention_ms
        self._noted_late = OrderedDict[BidKey, None]()
        """A late delivery is noted once. The shard's journal may not yet hold the latest."""

    async def handle(self, inbounds: Sequence[Inbound], now_ms: int) -> None:
        messages = [read_plain_bid(each.payload) or _parsed(each.payload) for each in inbounds]
        keys = [self._key_of(message, now_ms) for message in messages]
        await self._state.recall([key for key in keys if key])
        for inbound, message, key in zip(inbounds, messages, keys, strict=True):
            if not isinstance(message, _Message):
                self._refuse(message, inbound)
                continue
            try:
                self._take(message, key, inbound, now_ms)
            except RefusedError as refusal:
                self._refuse(ErrorReply.answering(message, refusal.code, refusal.message), inbound)

    def shed(self, quotes: Sequence[Inbound]) -> None:
        """They are not even parsed, as a route costs a hundred times as much as this."""
        cause = "too many quotes are asked for just now; try again later"
        for inbound in quotes:
            campaign, request = names_in_quote(inbound.payload)
            error = ErrorReply(
                code="busy", message=cause, campaign=campaign, about="quote", request=request
            )
            self._refuse(error, inbound)

    def _key_of(self, message: _Message | ErrorReply, now_ms: int) -> BidKey | None:
        """None for all that is not about a bid in a campaign that still answers."""
        if not isinstance(message, _AboutABid):
            return None
        machine = self._state.machines.get(message.campaign)
        if machine is None:
            return None
        closed_ms = machine.state.totals.closed_ms
        has_expired = closed_ms is not None and now_ms > closed_ms + self._retention_ms
        return None if has_expired else machine.key_of(message)

    def _take(self, message: _Message, key: BidKey | None, inbound: Inbound, now_ms: int) -> None:
        state, name, sender = self._state, message.campaign, inbound.sender
        if name not in state.machines and not state.shard.owns(name):
            if not inbound.is_reread:  # These never wait, so it has been passed on.
                state.batch.forwards.append((name, inbound))
            return
        machine = state.machine_of(name)
        if state.time_stands_ms:
            now_ms = state.time_for(name, now_ms)
        if key and isinstance(message, AnyBid):
            latest = state.latest_of(key)
            machine.handle(Sent(message, sender, latest.bid if latest else None), now_ms)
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
        machine.handle(Sent(delivery, sender, before.bid if before else None), now_ms)
        latest = state.latest_of(key)
        if isinstance(latest, Lapsed) and delivery.tasks != []:
            self._note_late(machine, latest, sender, now_ms)
        # The bid's own gateway gets each decision as it is made.
        if latest is None or (
            sender == latest.bid.gateway and not isinstance(before, DecisionEvent)
        ):
            return
        if isinstance(latest, DecisionEvent):
            state.answer_again(latest, sender)
        else:
            state.answer_later(latest, sender)

    def _note_late(self, machine: Machine, lapsed: Lapsed, sender: str, now_ms: int) -> None:
        key, confirmer = lapsed.bid.key(machine.name), machine.state.settings.confirmed_by
        if sender != (confirmer or lapsed.bid.gateway) or key in self._noted_late:
            return
        if not self._state.shard.has_late_delivery(key):
            machine.handle(LateDelivery(key, sender), now_ms)
            self._noted_late[key] = None
            if len(self._noted_late) > _LATE_REMEMBERED:
                self._noted_late.popitem(last=False)

    def _refuse(self, error: ErrorReply, inbound: Inbound) -> None:
        machine = self._state.machines.get(error.campaign or "")
        if error.offer is not None and machine:
            error = error.model_copy(update={"offer": machine.state.settings.offer_of(error.offer)})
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
