"""What must hold at every moment, as seen by the disk and by the broker."""

import json

from streamauction.auction.events import BidEvent, Closed, DecisionEvent


class Invariants:
    """Breaches are listed, not raised, so that no code under test can swallow one."""

    def __init__(self):
        self.breaches = []
        self.bidders = set()
        self.decisions = {}
        self.summaries = set()
        self.published = set()
        self._last_seq = {}

    def require(self, holds, breach):
        if not holds:
            self.breaches.append(breach)

    def committed(self, events):
        for event in events:
            if isinstance(event, Closed):
                self.summaries.add(event.body.encode())
            if isinstance(event, BidEvent):
                self.bidders.add(key := (event.campaign, event.bid.user))
            if isinstance(event, DecisionEvent):
                self.require(key not in self.decisions, f"{key} was decided twice")
                self.require(event.seq == self._last_seq.get(key[0], 0) + 1, f"a gap before {key}")
                self.decisions[key], self._last_seq[key[0]] = event.body.encode(), event.seq

    def sent(self, topic, body):
        if body.startswith(b'{"type":"decision"'):
            durable = self.decisions.get(_key(body))
            self.require(durable == body, f"published before it was durable, or changed: {body}")
        elif body.startswith(b'{"type":"receipt"'):
            self.require(
                _key(body) in self.bidders, f"a receipt before the bid was durable: {body}"
            )
        elif body.startswith(b'{"type":"summary"'):
            self.require(body in self.summaries, f"a summary before it was durable: {body}")

    def taken(self, topic, body):
        if b"/resent/" not in topic:
            self.published.add(body)

    def acknowledged(self, delivery):
        if b"/arrivals/good" in delivery.topic:
            key = _key(delivery.payload)
            self.require(key in self.bidders, f"acknowledged before it was durable: {key}")

    @property
    def all_published(self):
        return self.published >= {*self.decisions.values(), *self.summaries}


def _key(body):
    fields = json.loads(body)
    return fields["campaign"], fields["user"]
