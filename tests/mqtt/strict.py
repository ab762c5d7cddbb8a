"""A relay in front of Mosquitto that does what stricter MQTT 5 brokers do."""

from collections import Counter

from tests.support.relay import Relay, mqtt_packets

CONNACK, PUBLISH, PUBACK = 0x20, 0x30, 0x40
QUOTA_EXCEEDED, NOT_AUTHORIZED = 0x97, 0x87


class StrictRelay(Relay):
    def __init__(self, broker, **options):
        super().__init__(broker.port, framing=mqtt_packets, **options)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self.stated = b""  # More properties for CONNACK.
        self.refuse = lambda packet: None  # Gives a reason code for a client's PUBLISH.
        self.most_unconfirmed = 0
        self._unconfirmed = Counter()

    def disconnect(self, code, words):
        reason = b"\x1f" + len(words).to_bytes(2) + words
        packet = bytes([0xE0, len(reason) + 2, code, len(reason)]) + reason

        def end(link):
            link.client.write(packet)
            link.client.close()
            link.server.close()

        self._for_each_link(end)

    async def _pass_on(self, link, writer, message):
        kind, to_broker = message[0] & 0xF0, writer is link.server
        if kind == CONNACK:
            more = len(self.stated)
            head = bytes([CONNACK, message[1] + more, *message[2:4], message[4] + more])
            message = head + message[5:] + self.stated
        elif kind == PUBLISH and to_broker:
            if code := self.refuse(message):
                link.client.write(bytes([PUBACK, 3, *_packet_id(message), code]))
                return
            self._unconfirmed[link] += 1
            self.most_unconfirmed = max(self.most_unconfirmed, self._unconfirmed[link])
        elif kind == PUBACK and not to_broker:
            self._unconfirmed[link] -= 1
        await super()._pass_on(link, writer, message)


def _packet_id(publish):
    topic = next(at for at in range(1, 5) if publish[at] < 0x80) + 1
    start = topic + 2 + int.from_bytes(publish[topic : topic + 2])
    return publish[start : start + 2]
