from hypothesis import given
from hypothesis import strategies as st

from streamauction.brokers.mqtt import packets

PINGRESP, SUBACK = b"\xd0\x00", b"\x90\x03\x00\x01\x01"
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
    splitter, at = packets.PacketSplitter(version_5), 0
    while at < len(stream):
        size = cuts[at % len(cuts)]
        splitter.feed(stream[at : at + size])
        at += size
    numbered = list(enumerate(sent, 1))
    assert splitter.publications == [(b"a/b", body, number) for number, body in numbered]
    assert splitter.confirmations == [c for n, _ in numbered for c in ((n, 0), (0xFFFF, 0x87))]
    assert (splitter.others, splitter.pings_answered) == (SUBACK * len(sent), len(sent))
