"""Pay on delivery, limits and offers, by example."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from uuid import UUID, uuid5

import h3
import pytest
from pydantic import ValidationError

from streamauction import Auction, Award, Campaign, RefusedError

NOON = datetime(2027, 7, 1, 12, tzinfo=UTC)
TASKS = {"a": "3.71", "b": "2.50", "c": "4.00"}


def auction_with(**terms):
    plain = {"campaign": "air", "currency": "EUR", "mechanism": "half-marginal", "tasks": TASKS}
    return Auction(Campaign(**plain | {"deliver_within": "2h"} | terms))


def after(**length):
    return NOON + timedelta(**length)


def code_of(action, *arguments, **options):
    with pytest.raises(RefusedError) as refusal:
        action(*arguments, **options)
    return refusal.value.code


def test_a_win_is_an_award_and_its_delivery_is_the_decision():
    auction = auction_with()
    award = auction.submit("ann", "1", ["a", "b", "elsewhere"], time=NOON)
    assert isinstance(award, Award)
    assert (award.payment, award.deliver_by) == (Decimal("3.10"), after(hours=2))
    assert award.tasks == {"a": Decimal("1.855"), "b": Decimal("1.25")}
    assert (auction.spend, auction.reserved) == (0, Decimal("3.10"))
    assert auction.submit("ann", "1", ["a", "b", "elsewhere"]) == award
    assert auction.submit("bob", "0.01", ["a"]).seq == 1

    decision = auction.deliver("ann", ["b", "c"])
    assert (decision.id, decision.seq, decision.reason) == (award.id, 2, "partly_delivered")
    assert (auction.spend, auction.reserved) == (Decimal("1.24"), 0)
    assert auction.deliver("ann", ["a", "b"]) == decision
    assert auction.submit("ann", "1", ["a", "b", "elsewhere"]) == decision
    assert auction.submit("cy", "0.01", ["a", "b"]).payment == Decimal("1.85")


@pytest.mark.parametrize(("early_ms", "reason"), [(1, "delivered"), (0, "not_delivered")])
def test_a_delivery_must_come_before_its_deadline(early_ms, reason):
    auction = auction_with()
    auction.submit("ann", "1", ["c"], time=NOON)
    time = after(hours=2, milliseconds=-early_ms)
    assert auction.deliver("ann", ["c"], time=time).reason == reason


def test_a_missed_task_stays_bought_while_a_later_award_holds_it():
    auction = auction_with()
    auction.submit("ann", "1", ["a"], time=NOON)
    assert auction.submit("bob", "1", ["a", "c"], time=after(hours=1)).tasks["a"] == 0
    assert [lapsed.user for lapsed in auction.advance(after(hours=2))] == ["ann"]
    assert not auction.submit("cy", "0.01", ["a"]).accepted


def test_a_bad_delivery_leaves_its_award_open():
    auction = auction_with(confirmed_by="check")
    auction.submit("ann", "1", ["a"], gateway="north")
    assert code_of(auction.deliver, "nobody", ["a"], gateway="check") == "unknown_bid"
    assert code_of(auction.deliver, "ann", gateway="check") == "malformed"
    assert code_of(auction.deliver, "ann", route=[(8, 41)], gateway="check") == "malformed"
    assert code_of(auction.deliver, "ann", ["typo"], gateway="check") == "no_tasks"
    assert code_of(auction.deliver, "ann", ["a"], gateway="north") == "not_allowed"
    assert auction.deliver("ann", ["a"], gateway="check").reason == "delivered"
    assert auction.deliver("ann", ["a"], gateway="north").reason == "delivered"
    assert code_of(auction.deliver, "ann", ["a"], gateway="south") == "not_allowed"


def test_a_route_that_misses_its_last_cell_costs_that_cells_forfeit():
    cells = h3.grid_path_cells(*(h3.latlng_to_cell(41.14, lon, 9) for lon in (-8.62, -8.60)))
    route = [h3.cell_to_latlng(cell)[::-1] for cell in cells]
    auction = auction_with(tasks=dict.fromkeys(cells, "2.00"))
    award = auction.submit("ann", "1", route=route)
    assert auction.deliver("ann", route=route[:-1]).payment == award.payment - 1 == len(cells) - 1


def test_a_closed_campaign_waits_for_its_deliveries():
    auction = auction_with(closes_at=after(hours=1))
    auction.submit("ann", "1", ["a"], time=NOON)
    assert auction.submit("bob", "1", ["c"], time=after(hours=1)).reason == "closed"
    assert auction.phase == "delivering"
    assert auction.deliver("ann", ["a"]).accepted
    assert auction.phase == "closed"


def test_awards_that_lapse_cannot_close_online_smart():
    auction = auction_with(mechanism="online-smart", observe=0)
    for task in TASKS:
        auction.submit(f"liar-{task}", "0", [task], time=NOON)
    assert auction.submit("ann", "0", ["a"]).reason == "not_selected"
    assert auction.submit("bob", "1", ["a"], time=after(hours=2)).payment == Decimal("3.71")


def test_a_stand_in_that_two_awards_put_out_returns_when_the_first_lapses():
    auction = auction_with(mechanism="online-smart", observe=2, tasks=dict.fromkeys("abcde", 10))
    for stand_in, bid in (("cheap", 4), ("dear", 5)):
        auction.submit(stand_in, bid, ["a", "b"], time=NOON)
    auction.submit("ann", "1", ["a", "c"], time=NOON)
    auction.submit("bob", "1", ["b", "d"], time=after(hours=1))
    assert auction.submit("cy", "0", ["a"], time=after(hours=2)).payment == 4


def test_a_stranger_can_neither_use_up_a_name_nor_guess_its_bid():
    auction = auction_with(limits={"own_users": True, "gateways": ["north", "south", "north:x"]})
    for gateway in ("south", "west", "north:x", None):
        assert code_of(auction.submit, "north:x:ann", "1", ["a"], gateway=gateway) == "not_allowed"
    assert auction.submit("north:x:ann", "1", ["a"], gateway="north").payment
    for user in ("north:x:ann", "north:nobody"):
        for guess in ("1", "2"):
            assert code_of(auction.submit, user, guess, ["a"], gateway="south") == "not_allowed"
        assert code_of(auction.deliver, user, ["a"], gateway="south") == "not_allowed"


def test_each_offer_has_its_own_decision_where_users_return():
    auction = auction_with(refill="4h", deliver_within=None)
    first = auction.submit("ann", "0", ["c"], offer="trip-1", time=NOON)
    second = auction.submit("ann", "0", ["c"], offer=2, time=after(hours=1))
    assert (first.payment, second.payment, second.offer) == (2, Decimal("0.50"), "2")
    namespace = UUID("0b9d3c1e-6f0a-4c5b-9a47-5d2e8f71c6a3")
    assert first.id == str(uuid5(namespace, "offer:3:air3:anntrip-1"))
    assert auction.submit("ann", "0", ["c"], offer="trip-1", time=after(days=400)) == first
    assert code_of(auction.submit, "ann", "1", ["c"], offer="trip-1") == "already_bid"
    assert code_of(auction.submit, "ann", "1", ["c"], offer=" ") == "malformed"


def test_other_campaigns_ignore_the_offer_whatever_it_holds():
    auction = auction_with(deliver_within=None)
    decision = auction.submit("ann", "0", ["c"], offer={"not": "a name"})
    assert auction.submit("ann", "0", ["c"], offer="trip-2") == decision
    assert b"offer" not in decision.encode()


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"mechanism": "m-sensing"}, "deliver_within: m-sensing decides only at the close"),
        ({"mechanism": "adaptive", "refill": "1h"}, "refill: adaptive buys each task once"),
        ({"deliver_within": None, "confirmed_by": "x"}, "needs deliver_within"),
        ({"deliver_within": "P1M"}, "must be a duration"),
        ({"deliver_within": 90}, "must be a duration"),
        ({"deliver_within": "0s"}, "must be from a millisecond"),
        ({"limits": {"paid_per_user": "1.001"}}, "limits.paid_per_user: 1.001 has more than"),
        ({"refill": "1h", "groups": {"g": {"tasks": ["a"], "cap": 1}}}, "groups: with refill"),
        ({"currency": "EURO"}, "did you mean EUR"),
    ],
)
def test_terms_that_cannot_work_are_refused(terms, words):
    with pytest.raises(ValidationError, match=words):
        auction_with(**terms)


def test_terms_are_the_same_however_they_are_spelled():
    def fingerprint(within, gateways, amount):
        limits = {"gateways": gateways, "paid_per_user": amount}
        terms = {"deliver_within": within, "limits": limits, "budget_per_day": amount}
        campaign = Campaign(campaign="c", currency="EUR", observe=1, tasks=TASKS, **terms)
        assert Campaign.model_validate_json(campaign.encode()) == campaign
        return campaign.fingerprint()

    usual = fingerprint("90m", ["a", "b"], "5")
    for within in ("PT1H30M", "1.5H", "1h 30m", timedelta(minutes=90)):
        assert fingerprint(within, ["b", "a", "b"], "5.00") == usual
    assert fingerprint("91m", ["a", "b"], "5") != usual
