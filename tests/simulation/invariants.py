"""What must hold at every moment, as seen by the disk and by the broker."""

import json
from collections import Counter, defaultdict

from streamauction.auction import events
from tests.auction.naive import NaiveAccount


class Invariants:
    """Breaches are listed, not raised, so that no code under test can swallow one."""

    def __init__(self, campaigns, now_ms):
        self._now_ms = now_ms
        """Without the clock's large errors."""
        self.breaches = []
        self.bidders = set()
        self.awards = {}
        self.decisions = {}
        self.summaries = set()
        self.published = set()
        self.kinds = Counter()
        self.accounts = {
            terms["campaign"]: NaiveAccount(dict(terms), 1000 * _seconds(terms.get("refill")))
            for terms in campaigns
        }
        self.offered = {}
        self.sensed = {}
        """By bid, the tasks that its user names in it, and in its delivery."""
        self.started_ms = None
        """When the present process started, unless the clock has since been stepped."""
        self.delivered_ms = {}
        """By bid, when the broker took its first delivery, unless it has since forgotten that."""
        self.budgets = defaultdict(list)
        """By campaign, those that the operator has set, in order. No two are the same."""
        self.pauses = Counter()
        """By campaign, those that were ordered and have not been used."""
        self._last_seq = {}
        self._last_budget = defaultdict(lambda: -1)

    def require(self, holds, breach):
        if not holds:
            self.breaches.append(breach)

    def committed(self, batch):
        for event in batch:
            self.kinds[type(event).__name__] += 1
            self.require(event.time_ms < self._now_ms() + 3000, "a wrong clock was believed")
            if isinstance(event, events.Paused):
                self.pauses[event.campaign] -= 1
                self.require(self.pauses[event.campaign] >= 0, "a pause was obeyed twice")
            elif isinstance(event, events.Closed):
                self.summaries.add(event.body.encode())
            elif isinstance(event, events.Amended):
                self._follow_budget(event.campaign, event.settings.budget)
                limit = event.settings.limits and event.settings.limits.paid_per_gateway
                changes = {"budget": event.settings.budget, "limits": {"paid_per_gateway": limit}}
                self.accounts[event.campaign].terms |= changes
            elif isinstance(event, events.BidEvent):
                self.bidders.add(key := (event.campaign, event.bid.user, event.bid.offer))
                try:
                    self._follow(key, event)
                except AssertionError as breach:
                    self.breaches.append(f"{key}: {breach}")

    def sent(self, topic, body):
        if body.startswith(b'{"type":"decision"'):
            durable = self.decisions.get(key_of(body))
            self.require(durable == body, f"published before it was durable, or changed: {body}")
        elif body.startswith(b'{"type":"award"'):
            durable = self.awards.get(key_of(body))
            self.require(durable == body, f"an award before it was durable, or changed: {body}")
        elif body.startswith(b'{"type":"receipt"'):
            self.require(
                key_of(body) in self.bidders, f"a receipt before the bid was durable: {body}"
            )
        elif body.startswith(b'{"type":"summary"'):
            self.require(body in self.summaries, f"a summary before it was durable: {body}")
        elif body.startswith(b'{"type":"result"'):
            result = json.loads(body)
            for status in result["campaigns"]:
                if (amount := (result["request"] or "").partition("=")[2]) and not result["error"]:
                    place = self.budgets[status["campaign"]].index(int(amount))
                    is_set = self._last_budget[status["campaign"]] >= place
                    self.require(is_set or status["budget"] == amount, f"it was not set: {body}")

    def queued(self, publication):
        if b"/arrivals/good" in publication.topic and b'"delivery"' in publication.payload:
            self.delivered_ms.setdefault(key_of(publication.payload), self._now_ms())

    def taken(self, topic, body):
        if b"/resent/" not in topic:
            self.published.add(body)

    def acknowledged(self, delivery):
        if b"/arrivals/good" in delivery.topic:
            key = key_of(delivery.payload)
            is_delivery = b'"delivery"' in delivery.payload
            stored = (
                self.decisions if is_delivery and not self.kinds["DeliveryHeld"] else self.bidders
            )
            may_be_refused = "limits" in self.accounts[key[0]].terms and not is_delivery
            self.require(
                key in stored or may_be_refused, f"acknowledged before it was durable: {key}"
            )

    @property
    def all_published(self):
        return self.published >= {*self.awards.values(), *self.decisions.values(), *self.summaries}

    def _follow_budget(self, campaign, budget):
        if budget != self.accounts[campaign].terms.get("budget"):
            place = self.budgets[campaign].index(budget)
            self.require(place > self._last_budget[campaign], "the budget is not the last one set")
            self._last_budget[campaign] = place

    def _follow(self, key, event):
        if isinstance(event, events.Held):
            return
        account, reply = self.accounts[key[0]], json.loads(event.body)
        if isinstance(event, events.Awarded):
            self.awards[key] = event.body.encode()
        else:
            assert key not in self.decisions, "it was decided twice"
            assert event.seq == self._last_seq.get(key[0], 0) + 1, "a gap before it"
            self.decisions[key], self._last_seq[key[0]] = event.body.encode(), event.seq
        if isinstance(event, events.AwardEnd):
            sensed = self.sensed[key] if isinstance(event, events.Delivered) else ()
            account.end(reply, sensed, event.time_ms)
        elif reply["payment"] is not None:
            account.win(reply, event.bid.gateway, self.offered[key], event.time_ms)
        if isinstance(event, events.Lapsed):
            assert event.time_ms >= account.wins[reply["id"]].deliver_by_ms, "it lapsed early"
            is_late = self.delivered_ms.get(key, event.time_ms) >= event.time_ms
            assert is_late, "it lapsed though the broker had its delivery"
            grace_ms = 1000 * _seconds(account.terms["deliver_within"])
            assert event.time_ms >= (self.started_ms or 0) + grace_ms, (
                "it lapsed just after a start"
            )


def key_of(body):
    fields = json.loads(body)
    return fields["campaign"], fields["user"], fields.get("offer")


def _seconds(duration):
    return int(duration.removesuffix("s")) if duration else 0
