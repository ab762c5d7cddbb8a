"""The relay does to connections what the fault tests rely on."""

import socket
import time

import pytest

from tests.support.relay import Relay, kafka_frames, mqtt_packets


@pytest.fixture
def connect():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        opened = []

        def connect(relay=None, **options):
            relay = relay or Relay(listener.getsockname()[1], **options)
            client = socket.create_connection(("127.0.0.1", relay.port), timeout=20)
            server, _ = listener.accept()
            server.settimeout(20)
            opened.extend([client, server, relay])
            client.sendall(b"\0\0\0\0")
            assert read(server, 4) == b"\0\0\0\0"
            return relay, client, server

        yield connect
        for each in opened:
            each.close()


def read(end, size):
    data = b""
    while len(data) < size and (more := end.recv(size - len(data))):
        data += more
    return data


def hears_nothing(end):
    end.settimeout(0.2)
    with pytest.raises(TimeoutError):
        end.recv(1)
    end.settimeout(20)


def test_delay_holds_each_way(connect):
    _, client, server = connect(delay_s=0.1)
    began = time.monotonic()
    client.sendall(b"a")
    server.sendall(read(server, 1))
    assert read(client, 1) == b"a"
    assert time.monotonic() - began >= 0.2


def test_drop_ends_both_sides(connect):
    relay, client, server = connect()
    relay.drop()
    assert (client.recv(1), server.recv(1)) == (b"", b"")


def test_silence_hides_even_the_end_but_spares_new_connections(connect):
    relay, client, server = connect()
    relay.silence()
    client.sendall(b"a")
    client.close()
    hears_nothing(server)
    connect(relay)


def test_what_was_frozen_arrives_afterwards(connect):
    relay, client, server = connect()
    with relay.frozen():
        client.sendall(b"a")
        hears_nothing(server)
    assert read(server, 1) == b"a"


def test_one_packet_is_repeated(connect):
    relay, client, server = connect(framing=mqtt_packets)
    publish = b"\x30\x80\x01" + bytes(128)
    relay.repeat(lambda packet: packet[0] == 0x30)
    client.sendall(publish + publish + b"\xc0\0")
    assert read(server, 3 * len(publish) + 2) == 3 * publish + b"\xc0\0"


def test_a_held_request_outlives_its_client(connect):
    relay, client, server = connect(framing=kafka_frames)
    trap = relay.hold(lambda frame: frame.endswith(b"x"), drop_client=True)
    client.sendall(b"\0\0\0\1x")
    assert client.recv(1) == b""
    hears_nothing(server)
    trap.release()
    assert read(server, 5) == b"\0\0\0\1x"


def test_an_answer_is_lost(connect):
    relay, client, server = connect()
    relay.lose_answer(lambda data: True)
    client.sendall(b"a")
    server.sendall(read(server, 1))
    assert client.recv(1) == b""
