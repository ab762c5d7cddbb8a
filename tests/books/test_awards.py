"""The books of a campaign that pays on delivery."""

import csv
import io
import json
from contextlib import closing

import pytest
from msgspec.structs import replace

from streamauction.auction import events
from streamauction.auction.account import Account
from streamauction.journal.codec import decode_snapshot, encode_snapshot
from streamauction.journal.store import Journal
from tests.books.lives import Life
from tests.support.commands import invoke
from tests.support.journals import store_events

MINUTE_MS = 60_000
TERMS = {
    "campaign": "c",
    "currency": "EUR",
    "mechanism": "half-marginal",
    "tasks": {"a": 10, "b": 6, "c": 4, "d": 8, "e": 2, "f": 20},
    "refill": "7d",
    "deliver_within": "10m",
    "confirmed_by": "check",
    "budget": 100,
}


def bid(user, offer, tasks):
    return {"user": user, "offer": offer, "bid": 1, "tasks": list(tasks), "gateway": "phones"}


def delivery(user, offer, tasks):
    return bid(user, offer, tasks) | {"type": "delivery", "gateway": "check"}


LINES = [
    (0, bid("ann", "mon", "ab")),
    (0, bid("bob", "mon", "c")),
    (1, bid("cy", "mon", "d")),
    (2, {"type": "outage"}),
    (3, delivery("ann", "mon", "a")),
    (4, {"type": "void", "user": "cy", "offer": "mon"}),
    (11, bid("ann", "=tue", "e")),
    (12, delivery("ann", "=tue", "e")),
    (13, {"type": "amend", "changes": {"limits": {"paid_per_user": 9, "gateways": ["phones"]}}}),
    (14, bid("ann", "wed", "f")),
]


def story(journal, lines=LINES, **terms):
    life = Life(journal, TERMS | terms)
    for minute, fields in lines:
        life.take(minute * MINUTE_MS, fields)
    return life


def books_of(folder, lines=LINES, **terms):
    with closing(Journal.durable(folder)) as journal:
        story(journal, lines, **terms).keep_snapshot()
        journal.commit()
    return ["--data", folder]


@pytest.fixture
def data(tmp_path):
    return books_of(tmp_path)


def table(data, columns, *options):
    rows = json.loads(invoke("ledger", "--format", "json", *options, *data).stdout)
    return [tuple(row[column] for column in columns.split()) for row in rows]


def test_the_ledger_shows_reserved_paid_and_lapsed_apart(data):
    assert table(data, "user offer reason awarded payment lapsed") == [
        ("ann", "mon", "partly_delivered", "8.00", "5.00", "3.00"),
        ("cy", "mon", "voided", "4.00", None, "4.00"),
        ("bob", "mon", "not_delivered", "2.00", None, "2.00"),
        ("ann", "=tue", "delivered", "1.00", "1.00", "0.00"),
    ]
    assert table(data, "offer state reserved paid lapsed", "--awards")[::4] == [
        ("mon", "partly_delivered", "0.00", "5.00", "3.00"),
        ("wed", "open", "3.00", "0.00", "0.00"),
    ]
    assert table(data, "user awards reserved paid lapsed", "--awards", "--totals") == [
        ("ann", 3, "3.00", "6.00", "3.00"),
        ("bob", 1, "0.00", "0.00", "2.00"),
        ("cy", 1, "0.00", "0.00", "4.00"),
    ]
    assert table(data, "user total wins", "--totals") == [("ann", "6.00", 2)]
    assert "6.00 EUR owed, within the budget of 100.00; 3.00 reserved, 9.00 lapsed" in (
        invoke("verify", *data).stdout
    )


def test_the_new_columns_follow_the_old_ones(data):
    head, *_, last = csv.reader(io.StringIO(invoke("ledger", *data).stdout))
    assert (head[13:], last[14]) == (["time", "offer", "awarded", "lapsed"], "'=tue")


def test_totals_of_an_open_campaign_come_with_a_warning(data):
    assert "Still open: c." in invoke("ledger", "--totals", *data).stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ["ann", "--offer", "mon"],
            "missed 1 of 2 tasks, so 3.00 EUR is forfeited and 5.00 EUR is",
        ),
        (["ann", "--offer", "mon"], "b, at 3.00"),
        (["ann", "--offer", "=tue"], "A delivery from check had every task, so 1.00 EUR is paid"),
        (["ann", "--offer", "wed"], "awarded 3.00 EUR, all that was left of the user's limit"),
        (["ann", "--offer", "wed"], "unless it is delivered by 1970-01-01T00:24:00.000Z"),
        (["bob"], "00:10:00.000Z  No delivery came in time"),
        (["bob"], "00:02:00.000Z  The auctioneer is back from an outage"),
        (["cy"], "The operator voided the award"),
        (["ann"], "ann has made 3 bids"),
    ],
)
def test_explain_tells_an_awards_story(data, arguments, words):
    assert words in invoke("explain", "c", *arguments, *data).stdout


def test_explain_lists_a_users_offers(data):
    offers = json.loads(invoke("explain", "c", "ann", "--json", *data).stdout)["offers"]
    assert [(each["offer"], each["state"], each["payment"]) for each in offers] == [
        ("mon", "partly_delivered", "5.00"),
        ("=tue", "delivered", "1.00"),
        ("wed", "awarded", None),
    ]
    assert "no such offer" in invoke("explain", "c", "ann", "--offer", "x", *data, status=1).stderr


CAPS = {
    "budget": {"budget": 2},
    "budget_per_day": {"budget_per_day": 2},
    "paid_per_user": {"limits": {"paid_per_user": 2}},
    "paid_per_gateway": {"limits": {"paid_per_gateway": 2, "paid_per_user": 3}},
}


@pytest.mark.parametrize("cap", CAPS)
def test_explain_names_what_capped_a_price(tmp_path, cap):
    data = books_of(tmp_path, [(0, bid("ann", "1", "a")), (0, bid("ann", "2", "b"))], **CAPS[cap])
    won, lost = (
        json.loads(invoke("explain", "c", "ann", "--offer", offer, "--json", *data).stdout)
        for offer in "12"
    )
    assert (won["capped_by"], won["awarded"], lost["capped_by"]) == (cap, "2.00", cap)
    assert "only 0.00 EUR was left" in lost["why"] and cap in lost["why"]


def test_explain_counts_what_had_lapsed_or_refilled_by_then(tmp_path):
    lines = [(0, bid("ann", "1", "ab")), (0, bid("bob", "1", "a")), (1, delivery("ann", "1", "a"))]
    data = books_of(tmp_path, [*lines, (30, bid("cy", "1", "ab"))], refill="1h")
    bob, cy = (json.loads(invoke("explain", "c", u, "--json", *data).stdout) for u in ("bob", "cy"))
    assert "earlier wins cover its tasks" in bob["why"] and "capped_by" not in cy
    assert (cy["value"], cy["added_value"], cy["budget_left"]) == ("16.00", "11.00", "95.00")


def rewritten(event, old, new, **fields):
    assert old in event.body
    return replace(event, body=event.body.replace(old, new), **fields)


def with_bid(event, **fields):
    return replace(event, bid=replace(event.bid, **fields))


def with_settings(event, **fields):
    return replace(event, settings=replace(event.settings, **fields))


def as_delivered(lapse):
    head = lapse.campaign, lapse.number, lapse.time_ms + 1, lapse.bid
    return events.Delivered(*head, lapse.body, lapse.seq, 200, "check", False, ())


FORGERIES = [
    ("Awarded", lambda e: rewritten(e, '"8.00"', '"9.00"', reserved=900), "has payment 9.00"),
    ("Awarded", lambda e: replace(e, reserved=900), "(reserved)"),
    ("Awarded", lambda e: replace(e, forfeits=(0, 0)), "(forfeits)"),
    ("Awarded", lambda e: replace(e, deliver_by_ms=10**9), "(deliver_by_ms)"),
    ("Awarded", lambda e: replace(e, price=1), "(price)"),
    ("Delivered", lambda e: rewritten(e, '"5.00"', '"8.00"', payment=800), "has payment 8.00"),
    ("Delivered", lambda e: replace(e, payment=800), "(payment)"),
    ("Delivered", lambda e: replace(e, missed=()), "has payment 5.00; it should be 8.00"),
    ("Delivered", lambda e: replace(e, sender="phones"), "(sender)"),
    ("Delivered", lambda e: with_bid(e, amount=0), "(bid)"),
    ("Delivered", lambda e: replace(e, time_ms=11 * MINUTE_MS), "(delivered) follows from nothing"),
    ("Lapsed", lambda e: replace(e, time_ms=e.time_ms - 1), "(lapsed) follows from nothing"),
    ("Lapsed", lambda e: replace(e, time_ms=e.time_ms + 1), "(time_ms)"),
    ("Lapsed", lambda e: replace(e, payment=200), "(payment)"),
    ("Lapsed", as_delivered, "(delivered) follows from nothing"),
    ("Voided", lambda e: with_bid(e, user="nobody"), "there is no such open award"),
    ("Amended", lambda e: with_settings(e, budget=700), "has payment 3.00; it should be 1.00"),
    ("Amended", lambda e: with_settings(e, confirmed_by="phones"), "(settings)"),
    ("Amended", lambda e: with_settings(e, closes_ms=5), "should have been refused: closes_at"),
    (
        "Amended",
        lambda e: with_settings(e, limits=replace(e.settings.limits, gateways=frozenset("x"))),
        "should have been refused: gateways",
    ),
    ("Opened", lambda e: with_settings(e, budget=10**6), "other terms than it was opened with"),
]


@pytest.mark.parametrize(("kind", "forge", "words"), FORGERIES)
def test_verify_finds_a_forgery(tmp_path, kind, forge, words):
    with closing(Journal.scratch()) as journal:
        story(journal)
        honest = list(journal.events("c"))
    target = next(event for event in honest if type(event).__name__ == kind)
    store_events(tmp_path, [forge(event) if event is target else event for event in honest])
    assert words in invoke("verify", "--data", tmp_path, status=1).stdout


@pytest.mark.parametrize("cap", CAPS)
@pytest.mark.parametrize("terms", [{}, {"deliver_within": None, "confirmed_by": None}])
def test_verify_checks_budgets_even_if_the_auction_ignores_them(tmp_path, monkeypatch, cap, terms):
    monkeypatch.setattr(Account, "cap", lambda *_: None)
    lines = [(0, bid("ann", "1", "c")), (0, bid("ann", "2", "e"))]
    failed = invoke("verify", *books_of(tmp_path, lines, **CAPS[cap] | terms), status=1).stdout
    assert failed.endswith(f"goes over {cap}\n")
    assert ("decision 2" if terms else "entry 3") in failed


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (lambda snapshot: setattr(snapshot.totals, "spend", 0), "(totals)"),
        (lambda snapshot: snapshot.live.awards.clear(), "(awards)"),
        (lambda snapshot: snapshot.live.account.usage.latest.by_user.clear(), "(account)"),
        (lambda snapshot: setattr(snapshot, "number", 13), "entry 13 is missing"),
    ],
)
def test_verify_holds_the_snapshot_to_the_events(tmp_path, forge, words):
    with closing(Journal.durable(tmp_path)) as journal:
        snapshot = decode_snapshot(encode_snapshot(story(journal).machine.state.snapshot()))
        forge(snapshot)
        journal.keep_snapshots({"c": encode_snapshot(snapshot)})
        journal.commit()
    assert words in invoke("verify", "--data", tmp_path, status=1).stdout
