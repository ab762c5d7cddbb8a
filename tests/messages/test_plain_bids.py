import json
from itertools import product

from streamauction.errors import RefusedError
from streamauction.messages.parsing import read_object, validate_gateway_message
from streamauction.messages.plain_bids import read_plain_bid
from tests.support.bad_arrivals import BAD_ARRIVALS

PLAIN = {"campaign": "c", "user": "ann", "bid": "1.50", "tasks": ["a", "é"]}
NAMES = ["é😀", "", " ", "\x85", "\u3000", "\x1c", " a", "\ud83d", "x" * 256, "😀" * 257, 7, None]
DAYS = ["2027-01-31T", "2027-02-30T", "0000-01-01T", "2027-01-31 ", "\uff12027-01-31T"]
HOURS = ["06:00:00", "24:00:00", "23:59:60", "06:00:00.5", "06:00:00.9999999", "06:00"]
VALUES = {
    **dict.fromkeys(("campaign", "user", "offer", "currency", "gateway"), NAMES),
    "bid": [
        "0",
        "007.10",
        "1.",
        "1e3",
        "-1",
        "1_0",
        " 1",
        "1\n",
        "\u0661",
        "9" * 16,
        "NaN",
        1,
        1.5,
    ],
    "tasks": [[], [""], ["a", "a"], [1], ["\ud83d"], ["a"] * 20_000, ["a"] * 20_001, "a", None],
    "time": [*map("".join, product(DAYS, HOURS, ("Z", "", "+01:00"))), 1, None],
    "type": ["delivery", "quote", "close"],
    "route": [[[1, 2]], None],
}


def test_whatever_the_short_cut_reads_the_model_reads_alike():
    changed = [PLAIN | {key: value} for key, values in VALUES.items() for value in values]
    payloads = [json.dumps(fields).encode() for fields in changed]
    payloads += [payload for payload, _, _ in BAD_ARRIVALS.values() if len(payload) < 2**20]
    payloads += [json.dumps(PLAIN).encode().replace(b"ann", odd) for odd in (b"\xff", b"\t")]
    read = 0
    for payload in payloads:
        if quick := read_plain_bid(payload):
            read += 1
            try:
                exact = validate_gateway_message(read_object(payload))
            except RefusedError as refusal:
                raise AssertionError(payload[:200]) from refusal
            assert {name: getattr(quick, name) for name in dict(exact)} == dict(exact)
    assert 15 < read < len(payloads) / 2
