"""A stored campaign keeps its minor unit, whatever becomes of its currency in ISO 4217."""

import json

import pytest

from streamauction.messages import campaign, money
from tests.support.commands import invoke
from tests.support.journals import write_journal
from tests.support.rig import Rig, arrival

BIDS = [("ann", "1.00", ["a"]), ("bob", "9.00", ["b"])]
TASKS = {"a": 10, "b": 6, "c": 4}


# The first has left the standard, and the second has fewer decimals than it is stored with here.
@pytest.mark.parametrize("currency", ["BGN", "ISK"])
async def test_it_is_served_and_its_books_are_read(tmp_path, mosquitto, monkeypatch, currency):
    file = tmp_path / "campaign.json"
    terms = {"campaign": "c", "currency": currency, "mechanism": "half-marginal", "tasks": TASKS}
    file.write_text(json.dumps(terms))
    rig = Rig(tmp_path, mosquitto.url, "--campaign", file, "--retention-days", 36_500)
    rig.service.data.mkdir()
    with monkeypatch.context() as earlier_table:
        earlier_table.setattr(campaign, "currency_decimals", lambda _: 2)
        write_journal(rig.service.data, BIDS, closes=False, currency=currency)

    with rig:
        async with rig.wire() as wire:
            assert (await wire.ask(arrival("c", "ann")))["payment"] == "5.00"
            assert (await wire.ask(arrival("c", "cat", "0.25", ["c"])))["payment"] == "2.00"
        await rig.command("amend", campaign="c", changes={"budget": "20.50"})
        await rig.command("close", campaign="c")
    data = ["--data", rig.service.data]
    assert "all 3 decisions confirmed" in invoke("verify", *data).stdout
    assert "5.00" in invoke("explain", "c", "ann", *data).stdout
    assert "2.00" in invoke("ledger", *data).stdout
    assert "0.25" in invoke("ledger", "c", "--format", "trace", *data).stdout


def test_a_new_campaign_in_it_is_still_refused(tmp_path, mosquitto):
    file = tmp_path / "campaign.json"
    terms = {"campaign": "new", "currency": "DEM", "mechanism": "half-marginal", "tasks": TASKS}
    file.write_text(json.dumps(terms))
    rig = Rig(tmp_path, mosquitto.url, "--campaign", file)
    rig.service.data.mkdir()
    write_journal(rig.service.data, BIDS)
    with rig.service.start(wait=False):
        assert money.unknown_currency("DEM") in rig.service.failure()
