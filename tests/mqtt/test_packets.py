import tracemalloc
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamauction import RefusedError
from streamauction.brokers.mqtt import packets, topics
from streamauction.messages.limits import MESSAGE_BYTES_MAX
from streamauction.messages.parsing import parse_gateway_message

PINGRESP, SUBACK = b"\xd0\x00", b"\x90\x03\x00\x01\x01"
bytes_max_of = partial(topics.bytes_max_of, "p")
bodies = st.sampled_from([0, 1, 100, 127, 128, 16_383, 16_384]).map(lambda size: b"\x30" * size)


@given(st.lists(bodies, max_size=6), st.lists(st.integers(1, 300), min_size=1), st.booleans())
def test_packets_are_found_however_the_stream_is_cut(sent, cuts, version_5):
    properties = packets.EventProperties("p").of(b'{"type":"error"}') if version_5 else b""
    stream = b"".join(
        packets.publish_packet(number, b"a/b", properties, body, retain=False)
        + PINGRESP
        + SUBACK
        + packets.puback_packets([number])
        + b"\x40\x03\xff\xff\x87"
        for number, body in enumerate(sent, 1)
    )
    splitter, at = packets.PacketSplitter(version_5, bytes_max_of), 0
    while at < len(stream):
        size = cuts[at % len(cuts)]
        splitter.feed(stream[at : at + size])
        at += size
    numbered = list(enumerate(sent, 1))
    assert splitter.publications == [(b"a/b", body, number, 0x32) for number, body in numbered]
    assert splitter.confirmations == [c for n, _ in numbered for c in ((n, 0), (0xFFFF, 0x87))]
    assert (splitter.others, splitter.pings_answered) == (SUBACK * len(sent), len(sent))


@pytest.mark.parametrize("properties", [b"", packets.NO_PROPERTIES])
@pytest.mark.parametrize("first_cut", [3, 9, 20, 1 << 16])
def test_an_oversize_arrival_is_refused_by_its_size_and_never_held(properties, first_cut):
    size, names = 20 * MESSAGE_BYTES_MAX, [b"p/arrivals/north", b"p/control/x", b"p/arrivals/x"]
    sent = [b"x" * size, b"y" * 2 * MESSAGE_BYTES_MAX, b"z" * MESSAGE_BYTES_MAX]
    stream = b"".join(
        packets.publish_packet(7, topic, properties, body, retain=False)
        for topic, body in zip(names, sent, strict=True)
    )
    splitter = packets.PacketSplitter(bool(properties), bytes_max_of)
    tracemalloc.start()
    splitter.feed(stream[:first_cut])
    for at in range(first_cut, len(stream), 1 << 18):
        splitter.feed(stream[at : at + (1 << 18)])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    large, *others = splitter.publications
    assert peak < size / 2 and (large.topic, large.packet_id) == (names[0], 7)
    assert [other.payload for other in others] == sent[1:]
    with pytest.raises(RefusedError, match=f"has {size:,} bytes"):
        parse_gateway_message(large.payload)
