import json
from contextlib import suppress
from decimal import Decimal, localcontext
from fractions import Fraction
from math import ceil
from uuid import UUID, uuid5

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamauction import Arrival, Decision, RefusedError
from streamauction.messages.encoding import ReplyEncoder
from streamauction.messages.money import format_minor, to_minor
from streamauction.messages.parsing import parse, parse_gateway_message

names = st.text(min_size=1, max_size=20).filter(lambda text: text.strip())
json_values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=5,
)
GOOD = {"campaign": "c", "user": "u", "bid": "1", "tasks": []}


@pytest.mark.parametrize(
    ("spelling", "minor"),
    [
        ('"3.10"', 310),
        ("3.1", 310),
        ("3", 300),
        ("1.1", 110),
        ("1e2", 10_000),
        ('"3.101"', 311),
        ("1.00000000000000000000000000000000000000000000001", 101),
        ("1e-999999999", 1),
        ("-0.0", 0),
    ],
)
def test_a_bid_is_read_exactly_and_rounded_up(spelling, minor):
    payload = f'{{"campaign":"c","user":"u","bid":{spelling},"tasks":[]}}'.encode()
    assert to_minor(parse_gateway_message(payload).bid, 2) == minor


@given(st.decimals(0, 10**6, places=12), st.integers(0, 9))
def test_money_ignores_the_host_programs_decimal_context(amount, decimals):
    with localcontext(prec=2):
        minor = to_minor(amount, decimals)
    assert minor == ceil(Fraction(amount) * 10**decimals)
    assert Fraction(Decimal(format_minor(-minor, decimals))) * 10**decimals == -minor


def outcome(parser, payload):
    try:
        return parser(payload)
    except RefusedError as refusal:
        return refusal.args


@given(st.dictionaries(st.sampled_from([*GOOD, "route", "time", "other"]), json_values, max_size=2))
def test_the_quick_parser_and_the_exact_one_agree(changes):
    payload = json.dumps(GOOD | changes).encode()
    assert outcome(parse_gateway_message, payload) == outcome(lambda p: parse(Arrival, p), payload)


@given(st.integers(0, 40), st.binary(max_size=4))
def test_a_mangled_message_is_refused_or_survives_a_round_trip(at, noise):
    payload = json.dumps(GOOD).encode()
    with suppress(RefusedError):
        arrival = parse_gateway_message(payload[:at] + noise + payload[at:])
        assert parse_gateway_message(arrival.encode()) == arrival


@given(names, names, st.none() | st.integers(0, 10**15), st.integers(0, 9))
def test_the_quick_encoder_writes_what_the_model_would(campaign, user, payment, decimals):
    body = ReplyEncoder(campaign, "EUR", decimals).decision(7, user, None, payment, "x").encode()
    decision = Decision.model_validate_json(body)
    assert decision.encode() == body
    assert (decision.campaign, decision.user) == (campaign, user)
    namespace = UUID("0b9d3c1e-6f0a-4c5b-9a47-5d2e8f71c6a3")
    assert decision.id == str(uuid5(namespace, f"{len(campaign.encode())}:{campaign}{user}"))
