"""A fake MQTT broker that loses, repeats and refuses messages as real ones do."""

import asyncio
from itertools import count

from streamauction.brokers.interface import BrokerAwayError, BrokerRefusal, Ground
from streamauction.brokers.mqtt.channel import MqttChannel
from streamauction.brokers.mqtt.link import BrokerLimits, Link
from streamauction.brokers.mqtt.packets import DUP, Publication

PREFIX = "sim"


class Session:
    def __init__(self, window):
        self.filters = set()
        self.unacknowledged = {}
        self.in_flight = set()
        self.window = window
        self.link = None
        self.commands = []
        """Those that were acknowledged."""

    def send_more(self):
        """What does not fit into the window waits here, and the client sees no sign of it."""
        for packet_id, publication in self.unacknowledged.items():
            if not self.link or len(self.in_flight) >= self.window:
                return
            if packet_id not in self.in_flight:
                self.in_flight.add(packet_id)
                self.link.deliver(publication)
                self.unacknowledged[packet_id] = publication._replace(flags=DUP)

    def take_acknowledgements(self, packet_ids):
        self.in_flight.difference_update(packet_ids)
        taken = filter(None, [self.unacknowledged.pop(packet_id, None) for packet_id in packet_ids])
        self.commands += [publication for publication in taken if b"/control/" in publication.topic]
        self.send_more()

    def wants(self, topic):
        return any(topic == f or (f[-1] == "#" and topic.startswith(f[:-2])) for f in self.filters)


class FakeBroker:
    keeps_decisions = False
    address = "the simulation"

    def __init__(self, random, invariants):
        self.random = random
        self.invariants = invariants
        self.up = True
        self.refusing = False
        self.queue_max = random.choice((3, 1000))
        self.window = random.choice((2, 6, 1000))
        self.sessions = {}
        self.retained = {}
        self.links = []
        self.packet_ids = count(1)

    def channel(self, listen, from_start=False):
        return MqttChannel(self.dial, PREFIX, listen).opened()

    async def dial(self, identity):
        await asyncio.sleep(self.random.random() / 100)
        if not self.up:
            raise BrokerAwayError("it is down")
        key, lasting = identity or (next(self.packet_ids), False)
        if key in self.sessions and self.sessions[key].link:
            self.sessions[key].link.cut()
        present = key in self.sessions
        session = self.sessions.setdefault(key, Session(self.window if lasting else 1000))
        link = session.link = FakeLink(self, session, None if lasting else key)
        link.session_present = present
        self.links.append(link)
        session.in_flight.clear()
        session.send_more()
        return link

    def route(self, topic, body):
        for session in self.sessions.values():
            self.offer(session, topic, body)

    def offer(self, session, topic, body):
        if session.wants(topic.decode()) and len(session.unacknowledged) < self.queue_max:
            publication = Publication(topic, body, next(self.packet_ids))
            session.unacknowledged[publication.packet_id] = publication
            self.invariants.queued(publication)
            session.send_more()

    def give_old_commands_again(self):
        """As a broker does that returns to an old snapshot, or a client whose retry is late."""
        for session in list(self.sessions.values()):
            old = session.commands[self.random.randrange(len(session.commands) + 1) // 2 :]
            if self.random.random() < 0.5:
                session.unacknowledged = {p.packet_id: p for p in old} | session.unacknowledged
                if old and session.link:
                    session.link.cut()
            else:
                for publication in self.random.sample(old, len(old)):
                    if b'"request"' in publication.payload:
                        self.offer(session, publication.topic, publication.payload)

    def go_down(self, forget):
        self.up = False
        for link in list(self.links):
            link.cut()
        if forget:
            self.invariants.delivered_ms.clear()
            self.sessions.clear()
            self.retained.clear()


class FakeLink(Link):
    """Packets keep their order and take time. Those under way are lost with the link."""

    def __init__(self, broker, session, throwaway_key):
        super().__init__()
        self.limits = BrokerLimits(window=broker.random.choice((1, 20, 1000)))
        self._broker = broker
        self._session = session
        self._throwaway_key = throwaway_key
        self._busy_until = 0.0

    async def subscribe(self, filters):
        if self.lost.is_set():
            raise BrokerAwayError("it is down")
        self._session.filters.update(filters)
        for topic, body in self._broker.retained.items():
            self._broker.offer(self._session, topic, body)

    async def unsubscribe(self, filters):
        self._session.filters.difference_update(filters)

    async def ping(self):
        answered = asyncio.Event()
        self._later(lambda: self._later(answered.set))
        await self.unless_lost(answered.wait())

    def publish(self, topic, body, retain=False, event=False):
        broker, packet_id = self._broker, next(self._broker.packet_ids)
        if not self.lost.is_set():
            broker.invariants.sent(topic, body)

        def arrive():
            refused = broker.refusing and b"/decisions/" in topic
            refusal = BrokerRefusal(Ground.DENIED, "Not authorized") if refused else None
            if not refusal:
                if retain:
                    broker.retained[topic] = body
                broker.invariants.taken(topic, body)
                broker.route(topic, body)
            self._later(lambda: self.on_confirmations([(packet_id, refusal)]))

        self._later(arrive)
        return packet_id

    def acknowledge(self, packet_ids):
        waiting = self._session.unacknowledged
        for packet_id in packet_ids:
            if packet_id in waiting and not self.lost.is_set():
                self._broker.invariants.acknowledged(waiting[packet_id])
        self._later(lambda: self._session.take_acknowledgements(packet_ids))

    async def close(self):
        self.cut()

    def deliver(self, publication):
        self._later(lambda: (self.inbox.append(publication), self.on_publication()))

    def cut(self):
        if not self.lost.is_set():
            self.lost.set()
            self._session.link = None
            self._broker.links.remove(self)
            self._broker.sessions.pop(self._throwaway_key, None)

    def _later(self, effect):
        loop = asyncio.get_running_loop()
        self._busy_until = max(self._busy_until, loop.time()) + 1e-6
        self._busy_until += self._broker.random.random() / 500
        loop.call_at(self._busy_until, lambda: self.lost.is_set() or effect())
