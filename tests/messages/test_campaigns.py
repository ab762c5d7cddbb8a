import pytest

from streamauction import Campaign, RefusedError
from streamauction.messages.parsing import validate

GOOD = {"campaign": "c", "currency": "EUR", "observe": 1, "tasks": {"a": "1.50", "b": "2"}}
NOON, NIGHT = "2027-01-01T12:00:00Z", "2027-01-01T23:00:00Z"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"budjet": "5"}, "budjet: is not a known key; did you mean budget?"),
        ({"currency": "€"}, "currency: must be a code"),
        ({"currency": "PTS"}, "set decimals"),
        ({"currency": "JPY"}, "tasks.a: 1.50 has more than 0 decimals"),
        ({"mechanism": "best"}, "must be one of online-smart"),
        ({"observe": None}, "needs expected_arrivals, observe or observe_until"),
        ({"observe": True}, "observe: must be a whole number"),
        ({"tasks": {}}, "from 1 to 1,000,000"),
        ({"tasks": {"a": "-1"}}, "tasks.a: must not be negative"),
        ({"tasks": {"a": 10**13, "b": 1}}, "total more than"),
        ({"mechanism": "m-sensing", "budget": "5"}, "cannot keep to a budget truthfully"),
        ({"groups": {"g": {"tasks": ["z"], "cap": 1}}}, "'z' is not a task"),
        ({"groups": {g: {"tasks": ["a"], "cap": 1} for g in "gh"}}, "already in 'g'"),
        ({"closes_at": "2027-01-01T12:00:00"}, "closes_at: needs a time zone"),
        ({"opens_at": NIGHT, "closes_at": NOON}, "closes_at: must be after opens_at"),
    ],
)
def test_a_mistake_is_refused_by_name(changes, words):
    with pytest.raises(RefusedError) as refusal:
        validate(Campaign, GOOD | changes)
    assert words in refusal.value.message


def test_too_many_tasks_are_refused_before_any_is_read():
    with pytest.raises(RefusedError, match="from 1 to 1,000,000"):
        validate(Campaign, GOOD | {"tasks": dict.fromkeys(range(1_000_001))})


@pytest.mark.parametrize(("currency", "digits"), [("eur", 2), ("JPY", 0), ("KWD", 3)])
def test_the_currency_gives_the_minor_unit(currency, digits):
    assert Campaign(**GOOD | {"currency": currency, "tasks": {"a": 1}}).minor_digits == digits


def test_terms_are_equal_however_they_are_spelled():
    one = Campaign(**GOOD, closes_at=NOON)
    other = GOOD | {"tasks": {"b": 2.0, "a": "1.5"}, "closes_at": "2027-01-01T13:00:00+01:00"}
    assert Campaign(**other, decimals=2).fingerprint() == one.fingerprint()
    assert Campaign.model_validate_json(one.encode()) == one
    assert Campaign(**other, budget=1).fingerprint() != one.fingerprint()
