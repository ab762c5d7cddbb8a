"""The terms and trace lines of a campaign that runs for days, as people write them."""

from datetime import timedelta

import pytest

from streamauction.errors import StreamAuctionError
from streamauction.replay.campaign_file import read_campaign
from streamauction.replay.trace_reader import read_trace

HEAD = 'campaign = "c"\ncurrency = "EUR"\nmechanism = "half-marginal"\n'


def campaign(tmp_path, text):
    (tmp_path / "campaign.toml").write_text(HEAD + text)
    return read_campaign(tmp_path / "campaign.toml")


@pytest.mark.parametrize("length", ["90m", "1.5 hours", "1 Hour 30 mins", "5400 sec", "PT1H30M"])
def test_a_length_of_time_may_be_spelt_out(tmp_path, length):
    terms = campaign(tmp_path, f'refill = "{length}"\ndeliver_within = "{length}"\ntasks.a = 1')
    assert terms.refill == terms.deliver_within == timedelta(minutes=90)


@pytest.mark.parametrize("length", ['"1 month"', '"500 ms"', "3600", "06:00:00"])
def test_a_length_with_no_clear_unit_is_refused(tmp_path, length):
    with pytest.raises(StreamAuctionError, match="refill: must be a duration"):
        campaign(tmp_path, f"refill = {length}\ntasks.a = 1")


@pytest.mark.parametrize("key", ["budget", "budget_per_day", "paid_per_user"])
def test_a_safeguard_below_the_tasks_does_not_become_a_task(tmp_path, key):
    with pytest.raises(StreamAuctionError, match=f"{key}: stands among the tasks"):
        campaign(tmp_path, f"[tasks]\na = 1\n{key} = 50")


def test_a_table_holds_offers_gateways_and_deliveries(tmp_path):
    (tmp_path / "trace.csv").write_text(
        "Type;User;Offer ID;Gateway;Bid;Tasks;Route\n"
        "Bid;ann;t1;g1;1,20;a b;\n"
        "DELIVERY;ann;t1;g1;n/a;a;\n"
        "tram;bob;-;;2;;LINESTRING(2 47, 2.1 47)\n"
        "pause;;;;;;\n"
    )
    lines = [line.encode() for _, line in read_trace(tmp_path / "trace.csv", "c")]
    assert lines == [
        b'{"campaign":"c","user":"ann","bid":"1.20","tasks":["a","b"],"offer":"t1","gateway":"g1"}',
        b'{"type":"delivery","campaign":"c","user":"ann","offer":"t1","tasks":["a"],"gateway":"g1"}',
        b'{"campaign":"c","user":"bob","bid":"2","route":[[2.0,47.0],[2.1,47.0]]}',
        b'{"type":"pause","campaign":"c"}',
    ]


def test_an_offer_that_a_spreadsheet_formatted_is_no_new_offer(tmp_path):
    (tmp_path / "trace.csv").write_text("user;offer;bid;tasks\nann;17.0;1;a\nann;1,017;1;a")
    (_, first), (_, second) = read_trace(tmp_path / "trace.csv", "c")
    assert first.offer == "17"
    assert "save the column as text" in second.message
