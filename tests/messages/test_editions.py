"""The terms and messages that edition 2 adds."""

import json
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from streamauction import Auction, Campaign, RefusedError
from streamauction.auction.state import CampaignState
from streamauction.messages.campaign import Amendment
from streamauction.messages.cautions import cautions_about, gains_of_edition_2
from streamauction.messages.parsing import validate
from streamauction.service.announcements import announcement_of

NOON = datetime(2027, 5, 4, 12, tzinfo=UTC)
TERMS = {
    "campaign": "noise",
    "currency": "EUR",
    "mechanism": "tariff",
    "refill": "1h",
    "deliver_within": "2h",
    "tasks": {"a": "10.00", "b": "10.00"},
}


def campaign(**terms):
    return validate(Campaign, TERMS | terms)


def announced(**terms):
    return json.loads(announcement_of(CampaignState.prepare(campaign(**terms))).body)


def test_naming_edition_1_changes_no_byte():
    assert campaign(edition=1).encode() == campaign().encode()
    assert campaign(edition=1).fingerprint() == campaign().fingerprint()
    assert campaign(edition=2).fingerprint() != campaign().fingerprint()


def test_equal_terms_have_one_fingerprint_however_they_are_spelled():
    short = campaign(edition=2, min_payment="0.1", min_share="0.20", readings={"quantity": "Noise"})
    full = campaign(
        edition=2, min_payment="0.10", min_share=0.2, readings={"quantity": "noise", "per_task": 3}
    )
    assert short.fingerprint() == full.fingerprint()


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"edition": 3}, "edition"),
        ({"edition": True}, "edition"),
        ({"edition": 1, "min_payment": "0.10"}, "min_payment: needs edition = 2"),
        ({"edition": 1, "min_share": 0.1}, "min_share: needs edition = 2"),
        ({"edition": 1, "readings": {}}, "readings: needs edition = 2"),
        ({"min_payment": "0.001"}, "min_payment: 0.001 has more than 2 decimals"),
        ({"min_share": 0.61}, "min_share"),
        ({"min_share": "nan"}, "min_share"),
        ({"min_share": False}, "min_share: must be a number"),
        ({"min_share": 0.2, "mechanism": "half-marginal"}, "min_share: is for tariff"),
        ({"readings": {}, "deliver_within": None}, "readings: needs deliver_within"),
        ({"readings": {"range": [130, 20]}}, "range: must be"),
        ({"readings": {"per_task": 0}}, "readings.per_task"),
        ({"readings": {"top_sped": 60}}, "top_sped"),
    ],
)
def test_a_bad_term_is_refused_by_name(terms, cause):
    with pytest.raises(RefusedError, match=cause):
        campaign(**{"edition": 2} | terms)


def test_an_announcement_tells_a_phone_the_terms_and_no_names():
    limits = {"paid_per_user": "5.00", "tasks_per_bid": 9, "blocked_users": ["eve"]}
    terms = {"limits": limits, "confirmed_by": "checker"}
    old, new = announced(**terms), announced(**terms, edition=2, readings={"quantity": "noise"})

    assert {key: new[key] for key in new.keys() - old.keys()} == {
        "edition": 2,
        "min_payment": "0.01",
        "confirmed_by": "checker",
        "limits": {"paid_per_user": "5.00", "tasks_per_bid": 9},
        "readings": {
            "quantity": "noise",
            "unit": "dB",
            "range": [20, 130],
            "per_task": 3,
            "top_speed": 60,
            "max_age": "30m",
        },
    }


def test_an_amendment_is_written_as_it_is_read():
    changes = {"deliver_within": "90s", "min_share": None, "tasks": {"a": "2.00", "b": None}}
    assert json.loads(validate(Amendment, changes).model_dump_json()) == changes


@pytest.mark.parametrize(
    ("edition", "payment", "capped_by"), [(1, "6.00", None), (2, "1.00", "paid_per_user")]
)
def test_a_quote_for_a_user_names_the_limit_that_caps_it(edition, payment, capped_by):
    auction = Auction(campaign(edition=edition, limits={"paid_per_user": "7.00"}))
    auction.submit("ann", 0, ["a"], time=NOON)
    later = NOON.replace(minute=59)

    price = auction.quote(["b"], user="ann", time=later)

    assert price.payment == pytest.approx(Decimal(payment), abs=Decimal("0.01"))
    assert price.capped_by == capped_by
    assert auction.quote(["b"], user="bob", time=later).capped_by is None


def test_a_budget_that_is_spent_is_named_though_pacing_has_left_no_price():
    auction = Auction(campaign(edition=2, budget="6.00"))
    auction.submit("ann", 0, ["a"], time=NOON)
    assert auction.quote(["b"], time=NOON).capped_by == "budget"


def test_a_blocked_user_gets_no_quote():
    with pytest.raises(RefusedError, match="blocked_users"):
        Auction(campaign(edition=2, limits={"blocked_users": ["eve"]})).quote(["a"], user="eve")


def test_half_marginal_gives_quotes_only_with_readings():
    terms = {"edition": 2, "mechanism": "half-marginal"}
    with pytest.raises(RefusedError, match="secret"):
        Auction(campaign(**terms)).quote(["a"])

    groups = {"both": {"tasks": ["a", "b"], "cap": "12.00"}}
    auction = Auction(campaign(**terms, readings={}, refill=None, groups=groups))
    price = auction.quote(["a", "b"])
    assert price.tasks == {"a": 5, "b": 5}
    assert price.payment == auction.submit("ann", 0, ["a", "b"]).payment == 6


@pytest.mark.parametrize(
    ("terms", "words", "is_said"),
    [
        ({"readings": {}}, "no min_share", True),
        ({"readings": {}, "min_share": 0.3}, "no min_share", False),
        ({"readings": {}, "mechanism": "adaptive", "refill": None}, "bids once", True),
        ({"readings": {}, "mechanism": "half-marginal"}, "bids once", False),
        ({"readings": {}, "limits": {"held_per_gateway": 40}}, "tasks_per_bid to 1 ", True),
        ({"readings": {}, "limits": {"held_per_gateway": 40, "tasks_per_bid": 1}}, "hold", False),
        ({"readings": {}, "budget_per_day": 60}, "paid_per_user to 15.00 or less", True),
        ({"readings": {}, "budget": 60, "limits": {"paid_per_user": 15}}, "reserve", False),
        ({"readings": {}, "budget": 60, "limits": {"tasks_per_bid": 1}}, "reserve", False),
        ({"budget": 60}, "reserve", False),
        ({"min_payment": "2.00", "limits": {"paid_per_user": "1.00"}}, "nobody can be", True),
        ({"min_payment": "1.00", "limits": {"paid_per_user": "1.00"}}, "nobody can be", False),
    ],
)
def test_an_operator_is_cautioned(terms, words, is_said):
    assert (words in " ".join(cautions_about(campaign(edition=2, **terms), 0))) == is_said


def test_edition_1_is_told_only_the_gains_that_bear_on_it():
    (daily,) = gains_of_edition_2(campaign(budget_per_day=5, deliver_within=None))
    assert "daily budget" in daily
    assert "one visit" not in daily
    assert "one visit" in gains_of_edition_2(campaign())[0]
    assert gains_of_edition_2(campaign(edition=2)) == []
