"""The schemas take what the service takes, and promise what it sends."""

import json

import pytest

from streamauction import Arrival, Campaign, RefusedError
from streamauction.mechanisms.registry import MECHANISMS
from streamauction.messages.arrival import Delivery, Quote
from streamauction.messages.control import Command, Resend
from streamauction.messages.encoding import ReplyEncoder
from streamauction.messages.parsing import parse
from tests.api.published import validator_of

TERMS = {"campaign": "c", "currency": "EUR", "decimals": 2, "observe": 1, "tasks": {"a": "1"}}
ARRIVAL = {"campaign": "c", "user": "u", "bid": "1"}
INPUTS = [
    ("arrival", Arrival, ARRIVAL),
    ("arrival", Arrival, ARRIVAL | {"tasks": ["a"]}),
    ("delivery", Delivery, {"type": "delivery", "campaign": "c", "user": "u", "tasks": ["a"]}),
    ("quote", Quote, {"type": "quote", "campaign": "c", "tasks": ["a"]}),
    ("campaign", Campaign, TERMS),
    ("command", Command, {"action": "open", "terms": TERMS}),
    ("command", Command, {"action": "close", "campaign": "c"}),
    ("command", Command, {"action": "void", "campaign": "c", "user": "u"}),
    ("command", Command, {"action": "amend", "campaign": "c", "changes": {}}),
    ("resend", Resend, {}),
]
VALUES = [
    *(None, True, -1, 0, 7, 2.5, 10**16, 10**41, [], ["a", 7], [None], {}, {"a": "2"}, {" ": "2"}),
    *("", " ", "3.10", "+3", ".5", "5.", "1e2", "-1", "1,5", "NaN", "x" * 257, "list", "show"),
    *([[8, 41]], [[8, 41, 120]], [{"lon": 8, "lat": 41}], [[8]], [[8, 91]], [{"lon": 8}]),
    *({"g": {"tasks": ["a"], "cap": 1}}, {"g": {"tasks": ["a"], "cap": 1, "other": 1}}),
    *("90s", "2h", "PT1H30M", "P1M", {"tasks_per_bid": 3}, {"gateways": "north"}, {"budget": 5}),
    *("2027-01-31T18:00:00Z", *MECHANISMS),
]
# Times are read in more spellings than the schemas ask for.
UNCHECKED = {"time", "opens_at", "observe_until", "closes_at"}
# The service takes anything in these, as some campaigns ignore them.
IGNORABLE = {"offer", "currency", "gateway"}
OF_OTHER_ACTIONS = {
    "open": {"changes", "user", "offer", "start"},
    "close": {"changes", "user", "offer", "start"},
    "void": {"changes", "start"},
    "amend": {"user", "offer", "start"},
}


def is_taken(model, message):
    try:
        parse(model, json.dumps(message).encode())
    except RefusedError:
        return False
    return True


@pytest.mark.parametrize(("name", "model", "base"), INPUTS)
def test_a_schema_and_the_service_agree_on_each_change_to_a_message(name, model, base):
    fields = sorted({*model.model_fields, "unknown"} - UNCHECKED)
    if name in ("arrival", "delivery", "quote"):
        fields = [field for field in fields if field not in IGNORABLE]
    if name == "quote":
        fields.remove("user")  # Edition 1 ignores it.
    if name == "command":
        fields = [field for field in fields if field not in OF_OTHER_ACTIONS[base["action"]]]
    messages = [base | {field: value} for field in fields for value in VALUES]
    messages += [
        {key: base[key] for key in base.keys() - {left_out}}
        for left_out in base
        if left_out != "type"
    ]
    validator = validator_of(name)
    assert {is_taken(model, message) for message in messages} == {True, False}
    assert [m for m in messages if validator.is_valid(m) != is_taken(model, m)] == []


@pytest.mark.parametrize("mechanism", MECHANISMS)
def test_they_agree_on_what_each_mechanism_needs(mechanism):
    validator = validator_of("campaign")
    for more in (
        {},
        {"budget": "9"},
        {"refill": "1h"},
        {"deliver_within": "1h"},
        {"observe_until": "2027-01-31T18:00:00Z"},
    ):
        terms = TERMS | {"mechanism": mechanism, "observe": None} | more
        assert validator.is_valid(terms) == is_taken(Campaign, terms)


def test_a_decision_has_a_decimal_string_exactly_when_it_is_accepted():
    encoder, validator = ReplyEncoder("c", "EUR", 2), validator_of("decision")
    won = json.loads(encoder.decision(1, "u", None, 310, "selected"))
    lost = json.loads(encoder.decision(1, "u", None, None, "not_selected"))
    assert all(map(validator.is_valid, [won, lost, won | {"added_later": 1}]))
    impossible = [won | {"payment": payment} for payment in (3.1, None, "-1", "1e2")]
    impossible += [lost | {"payment": "3.10"}, lost | {"reason": "selected"}, won | {"seq": 0}]
    impossible += [{key: won[key] for key in won.keys() - {left_out}} for left_out in won]
    assert not any(map(validator.is_valid, impossible))
