"""Input at the ends of what is allowed is answered, stored and read again."""

import threading
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from streamauction import Auction, Campaign
from streamauction.auction import admission
from streamauction.auction.state import CampaignState
from streamauction.books.verification import verify
from streamauction.brokers.kafka.journal.catalogue import Catalogue
from streamauction.brokers.kafka.topics import Topics
from streamauction.journal import store
from streamauction.mechanisms.online_smart import OnlineSmart
from streamauction.messages.limits import LIMITS_BYTES_MAX
from streamauction.messages.money import to_minor
from streamauction.messages.parsing import parse_gateway_message
from streamauction.service import snapshots
from tests.service.test_loop import BID, DELIVERY, TERMS, MemoryShard


@pytest.mark.parametrize(("total", "tasks"), [("spend", ["a"]), ("lapsed", []), ("reserved", None)])
async def test_a_total_may_outgrow_the_largest_amount(total, tasks):
    shard = MemoryShard(tasks={"a": 10**15}, refill="1s", deliver_within="1h")
    async with shard:
        for offer in "xyz":
            shard.now_ms += 1000
            await shard.step(BID | {"offer": offer})
            if tasks is not None:
                await shard.step(DELIVERY | {"offer": offer, "tasks": tasks})
        *_, (_, result) = await shard.command(action="close")
    assert result["campaigns"][0][total] == str(15 * 10**14)
    assert getattr(verify(shard.journal, "c"), total) == 15 * 10**14


@pytest.mark.parametrize(
    ("number", "minor"), [("1e-9999999", 1), ("0e-9999999", 0), (f"2.{'0' * 2000}1", 201)]
)
def test_a_bid_with_endless_decimals_is_recorded_briefly_and_means_the_same(number, minor):
    sent = f'{{"campaign": "c", "user": "ann", "tasks": [], "bid": {number}}}'
    recorded = parse_gateway_message(sent.encode()).encode()
    assert len(recorded) < 1100
    assert to_minor(parse_gateway_message(recorded).bid, 2) == minor


def test_terms_with_endless_zeros_can_be_read_again():
    state = CampaignState.prepare(Campaign(**TERMS | {"tasks": {"a": Decimal(f"7.{'0' * 2000}")}}))
    assert state.settings.full_terms(state.live.terms).tasks == {"a": 7}


@pytest.mark.parametrize("time", ["0001-01-01T00:00:00+01:00", "9999-12-31T23:59:59-01:00"])
@pytest.mark.parametrize("terms", [{}, {"deliver_within": "3650d"}])
def test_a_trace_may_have_times_at_the_ends_of_the_calendar(time, terms):
    auction = Auction(Campaign(**TERMS | terms))
    auction.submit("ann", 1, ["a"], time=datetime.fromisoformat(time))
    assert [d.reason for d in auction.close()] == ["not_delivered" if terms else "selected"]


def test_an_award_on_the_last_day_of_the_calendar_can_be_delivered():
    auction = Auction(Campaign(**TERMS | {"deliver_within": "2d"}))
    auction.submit("ann", 1, ["a"], time=datetime(9999, 12, 31, tzinfo=UTC))
    assert auction.deliver("ann", ["a"]).reason == "delivered"


@pytest.mark.parametrize("action", ["show", "list", "close"])
async def test_a_command_ignores_the_fields_of_other_actions(action):
    others = {"user": {"id": 7}, "offer": "", "changes": "none", "start": "2027-01-31"}
    async with MemoryShard() as shard:
        *_, (_, result) = await shard.command(action=action, **others)
    assert (result["error"], len(result["campaigns"])) == (None, 1)


async def test_many_messages_about_one_bid_read_it_from_the_journal_once(monkeypatch):
    async with MemoryShard() as shard:
        await shard.step(BID)
        read, decode = [], store.decode_event
        monkeypatch.setattr(store, "decode_event", lambda r: read.append(r) or decode(r))
        assert await shard.reasons(*[DELIVERY] * 100) == ["selected"] * 100
    assert len(read) == 1


async def test_a_close_is_announced_while_held_bids_may_still_become_awards(monkeypatch):
    may_go_on, build = threading.Event(), OnlineSmart.build
    monkeypatch.setattr(OnlineSmart, "build", lambda rule: may_go_on.wait(60) and build(rule))
    async with MemoryShard(mechanism="online-smart", observe=1, deliver_within="7d") as shard:
        await shard.step(BID, BID | {"user": "bob"})
        replies = await shard.command(action="close")
        may_go_on.set()
    assert [reply["open"] for _, reply in replies if "open" in reply] == [False]


async def test_open_awards_are_bounded_and_one_gateway_cannot_use_up_the_room(monkeypatch):
    monkeypatch.setattr(admission, "AWAITED_TASKS_MAX", 8)
    monkeypatch.setattr(snapshots, "EVENTS_BETWEEN_MIN", 1)
    shard = MemoryShard(tasks={"a": 10, "b": 10}, refill="1s", deliver_within="1h")

    async def answer(offer, sender):
        shard.now_ms += 1000
        ((_, reply),) = await shard.step(BID | {"offer": offer, "tasks": ["a", "b"]}, sender=sender)
        return reply.get("code", reply["type"])

    async with shard:
        assert [await answer(offer, "north") for offer in "xyz"] == ["award", "award", "too_large"]
        await shard.command(action="pause")
        await shard.command(action="resume")
    async with shard:
        assert await answer("z", "north") == "too_large"
        await shard.step(DELIVERY | {"offer": "x"})
        assert [await answer("z", "north"), await answer("w", "south")] == ["award", "award"]
    assert verify(shard.journal, "c").open_awards == 3


async def test_the_longest_lists_of_names_fit_into_one_kafka_record_at_the_close():
    names = ['"' * 240 + f"{number:04}" for number in range(LIMITS_BYTES_MAX // 487 + 1)]
    async with MemoryShard(limits={"blocked_users": names[1:]}) as shard:
        with pytest.raises(ValueError, match="200,000 bytes"):
            Campaign(**TERMS, limits={"gateways": names})
        await shard.command(action="close")
    catalogue = Catalogue(Topics("prefix"), 0)
    catalogue.mark(1, settled=True)
    catalogue.note(list(shard.journal.events("c")), range(1))
    (drafts,) = catalogue.take_changes().values()
    assert max(len(value) for _, value, _ in drafts) < 1_000_000
